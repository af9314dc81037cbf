//! Carries a plan's kind and its user to whichever process runs it.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_err};
use pac_sql::PlanKind;

/// The settings `pacflight.plan_kind` and `pacflight.analyst`.
#[derive(Clone, Debug, Default)]
pub struct JobSetting {
    pub kind: PlanKind,
    /// The id of the user, unless that is an admin.
    pub analyst: Option<String>,
}

impl JobSetting {
    /// That of the plan that runs under `options`.
    pub fn of(options: &ConfigOptions) -> Self {
        options.extensions.get::<Self>().cloned().unwrap_or_default()
    }
}

impl ConfigExtension for JobSetting {
    const PREFIX: &str = "pacflight";
}

impl ExtensionOptions for JobSetting {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        match (key, value.parse()) {
            ("plan_kind", Ok(kind)) => self.kind = kind,
            ("analyst", _) => self.analyst = Some(value.to_owned()),
            _ => return config_err!("there is no setting pacflight.{key} = {value}"),
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value: &str| ConfigEntry {
            key: format!("pacflight.{name}"),
            value: Some(value.to_owned()),
            description: "",
        };
        let analyst = self.analyst.iter().map(|id| entry("analyst", id));
        analyst.chain([entry("plan_kind", self.kind.into())]).collect()
    }
}
