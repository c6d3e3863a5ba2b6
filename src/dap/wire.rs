//! Messages, and their framing on a stream of bytes.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::debug::{Outcome, Refusal, lock};

const MOST_HEADER_BYTES: usize = 1024;
/// For what a client sends. Its JSON may nest 127 deep, which is `serde_json`'s limit.
pub const MOST_REQUEST_BYTES: usize = 16 << 20;

/// Cuts a stream into the bodies of its messages.
pub struct Decoder {
    buffer: Vec<u8>,
    most_body_bytes: usize,
}

/// The length that a whole header gives. An unfinished one is checked as far as it goes, so that
/// another protocol is told from its first bytes.
fn body_length(header: &[u8]) -> Result<Option<usize>, &'static str> {
    let mut length = None;
    for line in header.split_inclusive(|&byte| byte == b'\n').map(<[u8]>::to_ascii_lowercase) {
        let is_start_of = |name: &&[u8]| line.starts_with(name) || name.starts_with(&line);
        if ![&b"content-length:"[..], b"content-type:", b"\r\n"].iter().any(is_start_of) {
            return Err("a header other than Content-Length");
        }
        if let Some(digits) = line.strip_prefix(b"content-length:").and_then(|rest| rest.strip_suffix(b"\n")) {
            let number = str::from_utf8(digits).ok().and_then(|digits| digits.strip_suffix('\r')?.trim().parse().ok());
            length = Some(number.filter(|_| length.is_none()).ok_or("an invalid Content-Length")?);
        }
    }
    Ok(length)
}

impl Decoder {
    pub fn new(most_body_bytes: usize) -> Self {
        Self { buffer: Vec::new(), most_body_bytes }
    }

    /// Reads once. False at the end of the stream.
    pub fn fill(&mut self, mut stream: impl Read) -> bool {
        let mut chunk = [0; 16 << 10];
        match stream.read(&mut chunk) {
            Ok(count) => {
                self.buffer.extend(&chunk[..count]);
                count > 0
            }
            Err(error) => error.kind() == std::io::ErrorKind::Interrupted,
        }
    }

    /// The next whole message. After an error, which names what was received, the stream is of no use.
    pub fn take(&mut self) -> Result<Option<Message>, String> {
        let start = &self.buffer[..self.buffer.len().min(MOST_HEADER_BYTES)];
        let end = start.windows(4).position(|bytes| bytes == b"\r\n\r\n").map(|at| at + 4);
        let length = body_length(&start[..end.unwrap_or(start.len())])?;
        let (end, length) = match (end, length) {
            (_, Some(length)) if length > self.most_body_bytes => {
                return Err(format!("a message of more than {} bytes", self.most_body_bytes));
            }
            (Some(end), Some(length)) => (end, length),
            (Some(_), None) => return Err("a header with no Content-Length".into()),
            _ if start.len() == MOST_HEADER_BYTES => {
                return Err(format!("a header of more than {MOST_HEADER_BYTES} bytes"));
            }
            _ => return Ok(None),
        };
        let Some(body) = self.buffer[end..].get(..length) else { return Ok(None) };
        let message = Message::parse(body);
        self.buffer.drain(..end + length);
        message.map(Some)
    }

    /// Waits for the next message. `None` at the end of the stream.
    pub fn read(&mut self, mut stream: impl Read) -> Result<Option<Message>, String> {
        loop {
            let message = self.take()?;
            if message.is_some() || !self.fill(&mut stream) {
                return Ok(message);
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub seq: i64,
    pub command: String,
    pub arguments: Value,
}

#[derive(Debug, PartialEq)]
pub enum Message {
    Request(Request),
    Response { request_seq: i64, outcome: Result<Value, String> },
    Event { name: String, body: Value },
}

/// Removes the fields that are null: a client means the same by leaving one out, and expects us to.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        Value::Object(fields) => {
            // These two are the protocol's exceptions.
            fields.retain(|name, value| !value.is_null() || name == "dataId");
            fields.iter_mut().filter(|(name, _)| *name != "env").for_each(|(_, value)| drop_nulls(value));
        }
        _ => {}
    }
}

impl Message {
    fn parse(body: &[u8]) -> Result<Self, String> {
        let mut message: Value = serde_json::from_slice(body).map_err(|error| format!("invalid JSON: {error}"))?;
        drop_nulls(&mut message);
        let mut take = |name: &str| message.get_mut(name).map(Value::take);
        let text = |field: Option<Value>| field.as_ref().and_then(Value::as_str).unwrap_or_default().to_owned();
        let number = |field: Option<Value>| field.and_then(|it| it.as_i64().or_else(|| it.as_str()?.parse().ok()));
        let parsed = match &*text(take("type")) {
            "request" => number(take("seq")).map(|seq| {
                Self::Request(Request {
                    seq,
                    command: text(take("command")),
                    arguments: take("arguments").unwrap_or(json!({})),
                })
            }),
            "response" => number(take("request_seq")).map(|request_seq| {
                let succeeded = take("success") == Some(Value::Bool(true));
                let outcome = if succeeded { Ok(take("body").unwrap_or_default()) } else { Err(text(take("message"))) };
                Self::Response { request_seq, outcome }
            }),
            "event" => Some(Self::Event { name: text(take("event")), body: take("body").unwrap_or_default() }),
            _ => None,
        };
        parsed.ok_or_else(|| "a message with no `type` or no `seq`".into())
    }
}

impl Request {
    pub fn parse<T: DeserializeOwned>(&self) -> Outcome<T> {
        let invalid = |problem| Refusal(format!("Invalid arguments to `{}`: {problem}", self.command));
        if !self.arguments.is_object() {
            return Err(invalid("expected an object".into()));
        }
        serde_path_to_error::deserialize(&self.arguments).map_err(|error| invalid(error.to_string()))
    }
}

struct Stream {
    /// `None` once a write has failed.
    writer: Option<Box<dyn Write + Send>>,
    last_seq: i64,
}

/// The sending half of a connection. Any thread may use it.
#[derive(Clone)]
pub struct Peer {
    stream: Arc<Mutex<Stream>>,
    /// A forked child must not speak for its parent.
    process: u32,
}

impl Peer {
    pub fn new(writer: impl Write + Send + 'static) -> Self {
        let stream = Stream { writer: Some(Box::new(writer)), last_seq: 0 };
        Self { stream: Arc::new(Mutex::new(stream)), process: std::process::id() }
    }

    /// Returns the message's number. A peer that has gone shows at the reading half.
    fn send(&self, mut message: Value) -> i64 {
        if self.process != std::process::id() {
            return 0;
        }
        drop_nulls(&mut message);
        let stream = &mut *lock(&self.stream);
        stream.last_seq += 1;
        message["seq"] = stream.last_seq.into();
        let body = message.to_string();
        let framed = format!("Content-Length: {}\r\n\r\n{body}", body.len());
        stream.writer.take_if(|writer| writer.write_all(framed.as_bytes()).and_then(|()| writer.flush()).is_err());
        stream.last_seq
    }

    pub fn request(&self, command: &str, arguments: &Value) -> i64 {
        self.send(json!({"type": "request", "command": command, "arguments": arguments}))
    }

    pub fn respond(&self, request: &Request, outcome: Outcome<Value>) {
        let (body, message) = match outcome {
            Ok(body) => (body, None),
            // Editors read `format` as a template, in which a brace would start a variable.
            Err(Refusal(message)) if message.contains('{') => (json!({}), Some(message)),
            Err(Refusal(message)) => (json!({"error": {"id": 1, "format": message}}), Some(message)),
        };
        self.send(json!({
            "type": "response", "request_seq": request.seq, "command": request.command,
            "success": message.is_none(), "message": message, "body": body,
        }));
    }

    pub fn event(&self, name: &str, body: Value) {
        self.send(json!({"type": "event", "event": name, "body": body}));
    }

    pub fn output(&self, category: &str, text: &str) {
        self.event("output", json!({"category": category, "output": text}));
    }

    /// Shows a line in the debug console.
    pub fn tell(&self, line: &str) {
        self.output("console", &format!("{line}\n"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREADS: &str = r#"{"seq":1,"type":"request","command":"threads"}"#;

    fn framed(body: &str) -> String {
        format!("Content-Length: {}\r\n\r\n{body}", body.len())
    }

    /// What a stream decodes to when it arrives in pieces of this size.
    fn decode(stream: &[u8], piece: usize) -> (Vec<Message>, bool) {
        let (mut decoder, mut messages) = (Decoder::new(MOST_REQUEST_BYTES), Vec::new());
        for piece in stream.chunks(piece) {
            decoder.fill(piece);
            loop {
                match decoder.take() {
                    Ok(Some(message)) => messages.push(message),
                    Ok(None) => break,
                    Err(_) => return (messages, false),
                }
            }
        }
        (messages, true)
    }

    #[test]
    fn headers_are_read_generously() {
        let stream = format!("content-length:{}\r\nContent-Type: json\r\n\r\n{THREADS}", THREADS.len());
        let request = Request { seq: 1, command: "threads".into(), arguments: json!({}) };
        assert_eq!(decode(stream.as_bytes(), 1), (vec![Message::Request(request)], true));
    }

    #[test]
    fn what_is_not_dap_is_refused() {
        for stream in [
            "P".into(),
            format!("POST / HTTP/1.1\r\n{}", framed(THREADS)),
            format!("Content-Length: 2\r\n{}", framed(THREADS)),
            format!("Content-Length: {}\r\n", MOST_REQUEST_BYTES + 1),
            format!("Content-Type: {}", "x".repeat(MOST_HEADER_BYTES)),
            "Content-Length: -1\r\n".into(),
            "Content-Length: 2\n\n".into(),
            "Content-Type: json\r\n\r\n".into(),
            framed("[]"),
            framed(&format!(r#"{{"seq":1,"type":"request","arguments":{}{}}}"#, "[".repeat(200), "]".repeat(200))),
        ] {
            assert_eq!(decode(stream.as_bytes(), 4096), (vec![], false), "{stream}");
        }
    }

    #[test]
    fn fuzzed_streams_decode_alike_however_they_are_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let sound =
            [THREADS, r#"{"type":"response","request_seq":"2","success":true,"body":{"a":[null]}}"#].map(framed);
        let mut refused = 0;
        for _ in 0..20_000 {
            let mut stream = sound.concat().into_bytes();
            for _ in 0..random.usize(..4) {
                let at = random.usize(..stream.len());
                match random.u8(..4) {
                    0 => stream[at] = random.u8(..),
                    1 => drop(stream.remove(at)),
                    2 => stream.insert(at, b"0123456789\r\n:{}[]\""[random.usize(..18)]),
                    _ => drop(stream.splice(at..at, stream[..random.usize(..=at)].to_vec())),
                }
            }
            let whole = decode(&stream, stream.len());
            assert_eq!(decode(&stream, random.usize(1..20)), whole, "{}", stream.escape_ascii());
            refused += usize::from(!whole.1);
        }
        assert!((2_000..18_000).contains(&refused), "{refused}");
    }
}
