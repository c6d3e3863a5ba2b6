//! `dapper/hotReload`, and the events that follow any reload.

use pyo3::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

use super::editor::{Editor, Source};
use super::requests::Call;
use crate::debug::{Outcome, reloading, stop};
use crate::reload::{Error, Options, Report};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Choices {
    rebind_frame_locals: Option<bool>,
    update_frame_code: Option<bool>,
    patch_class_instances: Option<bool>,
    invalidate_pycache: Option<bool>,
    reexecute_module_body: bool,
}

/// The fields that the answer and the event share.
fn counts(report: &Report) -> Value {
    json!({
        "reboundFrames": report.counts.frames_rebound,
        "updatedFrameCodes": report.counts.frames_updated,
        "patchedInstances": report.counts.instances_converted,
        "warnings": report.warnings.iter().map(ToString::to_string).collect::<Vec<_>>(),
    })
}

pub fn hot_reload(py: Python, call: &mut Call) -> Outcome<Value> {
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Arguments {
        source: Source,
        options: Choices,
    }
    reloading::check_stopped(py)?;
    let Arguments { source, options } = call.parse()?;
    let path = call.editor.our_path(&Source { source_reference: 0, path: source.path.clone() })?;
    let rebind_frame_locals = options.rebind_frame_locals.unwrap_or(true);
    let options = Options {
        full: options.reexecute_module_body,
        update_frames: rebind_frame_locals && options.update_frame_code.unwrap_or(true),
        rebind_frame_locals,
        patch_instances: options.patch_class_instances.unwrap_or(true),
        invalidate_pycache: options.invalidate_pycache.unwrap_or(true),
    };
    let report = reloading::reload(py, &path, &source.path, &options)?;
    let mut body = counts(&report);
    body["reloadedModule"] = json!(report.modules.first());
    body["reloadedPath"] = call.editor.its_path(report.texts.first().map_or(&path, |text| &text.path)).into();
    Ok(body)
}

impl Editor {
    pub fn report_failed_reload(&self, error: &Error) {
        let mut body = json!({"module": error.module, "message": error.message, "hint": error.hint});
        if let Some(place) = &error.place {
            (body["path"], body["line"]) = (self.its_path(&place.path).into(), self.its_line(place.line).into());
        }
        self.client.event("dapper/hotReloadFailed", body);
    }

    pub fn report_reload(&self, py: Python, report: &Report) {
        for text in &report.texts {
            self.client.event("loadedSource", json!({"reason": "changed", "source": self.source(&text.path)}));
            let mut body = counts(report);
            (body["module"], body["path"]) = (text.module.as_str().into(), self.its_path(&text.path).into());
            body["durationMs"] = report.duration_ms.into();
            self.client.event("dapper/hotReloadResult", body);
        }
        if self.takes_invalidations && stop::is_stopped(py) {
            self.client.event("invalidated", json!({"areas": ["stacks", "variables"]}));
        }
    }
}
