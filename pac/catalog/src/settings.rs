//! Settings, in layers: defaults, the system's, the user's and the session's.

use std::collections::BTreeMap;

use pac_common::{Code, Error, Refusal, Result, invalid};
use pac_sql::policy::parse_epsilon;
use pac_sql::{ErrorBars, Level, Privacy};

/// Settings by name, as text that [`Settings::set`] has accepted.
pub type Overrides = BTreeMap<String, String>;

/// Our own settings. DataFusion's start with `datafusion.`.
pub const NAMES: [&str; 10] = [
    "pac_mi",
    "pac_level",
    "pac_epsilon",
    "pac_min_units",
    "pac_replay",
    "pac_max_cells",
    "pac_stddev",
    "pac_output",
    "pac_seed",
    "pac_diffcols",
];

/// What `SET TIME ZONE` sets.
pub const TIME_ZONE: &str = "datafusion.execution.time_zone";

/// As a default, each of these would hand un-noised values to analysts.
const SESSION_ONLY: [&str; 3] = ["pac_output", "pac_seed", "pac_diffcols"];

/// The value of every setting, for one statement.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
pub struct Settings {
    pub privacy: Privacy,
    pub replay: bool,
    pub seed: Option<u64>,
    pub diffcols: Option<usize>,
    /// DataFusion's own.
    pub datafusion: Overrides,
}

impl Settings {
    /// What holds before the session sets anything.
    pub fn inherited(admin: bool, system: &Overrides, user: &Overrides) -> Result<Self> {
        let mut settings = Self { replay: !admin, ..Self::default() };
        // No guard makes PAC safe against someone who probes, so it takes an admin's say.
        if !admin {
            settings.privacy.level = Level::Dp;
        }
        system.iter().chain(user).try_for_each(|(name, value)| settings.set(name, value))?;
        Ok(settings)
    }

    /// Adds a session's settings. An analyst's count only while they are the
    /// tighter ones, since an admin may have tightened the defaults meanwhile.
    pub fn with_session(&self, admin: bool, session: &Overrides) -> Result<Self> {
        let mut settings = self.clone();
        for (name, value) in session {
            if admin || self.check_analyst_may_set(name, value).is_ok() {
                settings.set(name, value)?;
            }
        }
        Ok(settings)
    }

    /// Refuses a value that is looser than the one in `self`, and any setting that is for admins.
    pub fn check_analyst_may_set(&self, name: &str, value: &str) -> Result<()> {
        let mut changed = self.clone();
        changed.set(name, value)?;
        let old = self.privacy;
        let new = changed.privacy;
        let (is_allowed, direction) = match name {
            "pac_mi" => (new.mi <= old.mi, "or less"),
            "pac_level"
                if old.level != new.level && [old.level, new.level].contains(&Level::Dp) =>
            {
                let detail = "only an admin can move you to the level dp, or away from it";
                let hint = "ask an admin for ALTER USER ... SET pac_level";
                return Err(Code::Setting.refuse(detail, hint).into());
            }
            "pac_level" => (old.level.allows(new.level), "or stricter"),
            "pac_epsilon" => (new.epsilon <= old.epsilon, "or less"),
            "pac_min_units" => (new.min_units >= old.min_units, "or more"),
            "pac_stddev" | TIME_ZONE => return Ok(()),
            _ => return Err(admins_setting(name).into()),
        };
        if is_allowed {
            return Ok(());
        }
        let hint = format!(
            "choose {} {direction}, or ask an admin for ALTER USER ... SET {name}",
            self.get(name)?
        );
        Err(Code::Setting
            .refuse(format!("{name} = {value} is looser than what is set for you"), hint)
            .into())
    }

    /// Checks a setting for ALTER SYSTEM or ALTER USER.
    pub fn check_default(name: &str, value: &str) -> Result<()> {
        if SESSION_ONLY.contains(&name) {
            return invalid!(
                "{name} shows un-noised values, so it cannot be a default; an admin can SET it \
                 for one session"
            );
        }
        Self::default().set(name, value)
    }

    /// Parses and applies one setting, whoever asks.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let word = value.to_lowercase();
        let expected = |what: &str| Error::Invalid(format!("{name} must be {what}, not '{value}'"));
        let flag = || match word.as_str() {
            "true" | "on" | "1" => Ok(true),
            "false" | "off" | "0" => Ok(false),
            _ => Err(expected("true or false")),
        };
        let is_none = matches!(word.as_str(), "none" | "null" | "");
        let privacy = &mut self.privacy;
        match name {
            "pac_mi" => {
                let number = |text: &str| text.trim().parse::<f64>().ok();
                let mi = word.split_once('/').map_or_else(
                    || number(&word),
                    |(above, below)| Some(number(above)? / number(below)?),
                );
                privacy.mi = mi
                    .filter(|mi| (1e-12..=1e12).contains(mi))
                    .ok_or_else(|| expected("a number from 1e-12 to 1e12"))?;
            }
            "pac_level" => {
                privacy.level =
                    word.parse().map_err(|_| expected("'paper', 'guarded', 'strict' or 'dp'"))?;
            }
            "pac_epsilon" => privacy.epsilon = parse_epsilon(name, value)?,
            "pac_output" => {
                privacy.output =
                    word.parse().map_err(|_| expected("'noised', 'exact' or 'worlds'"))?;
            }
            "pac_min_units" => {
                privacy.min_units = word
                    .parse()
                    .ok()
                    .filter(|k| (2..=1000).contains(k))
                    .ok_or_else(|| expected("a whole number from 2 to 1000"))?;
            }
            "pac_max_cells" => {
                privacy.max_cells = word
                    .parse()
                    .ok()
                    .filter(|&cells| cells > 0)
                    .ok_or_else(|| expected("a whole number above 0"))?
            }
            "pac_stddev" if word == "safe" => privacy.stddev = ErrorBars::Safe,
            "pac_stddev" => {
                let is_on = flag().map_err(|_| expected("true, false or 'safe'"))?;
                privacy.stddev = if is_on { ErrorBars::All } else { ErrorBars::Off };
            }
            "pac_replay" => self.replay = flag()?,
            "pac_seed" if is_none => self.seed = None,
            "pac_seed" => {
                self.seed =
                    Some(word.parse().map_err(|_| expected("a whole number from 0, or NULL"))?);
            }
            "pac_diffcols" if is_none => self.diffcols = None,
            "pac_diffcols" => {
                self.diffcols =
                    Some(word.parse().map_err(|_| expected("a number of columns or NULL"))?)
            }
            TIME_ZONE if value.parse::<arrow::array::timezone::Tz>().is_err() => {
                return invalid!(
                    "there is no time zone '{value}'; write one as 'Europe/Berlin' or '+02:00'"
                );
            }
            _ if name.starts_with("datafusion.") => {
                datafusion::config::ConfigOptions::default().set(name, value)?;
                self.datafusion.insert(name.to_owned(), value.to_owned());
            }
            _ => return Err(unknown(name)),
        }
        Ok(())
    }

    /// One of [`NAMES`], as text that [`Self::set`] takes.
    pub fn get(&self, name: &str) -> Result<String> {
        let privacy = &self.privacy;
        let or_none =
            |value: Option<u64>| value.map_or("none".to_owned(), |value| value.to_string());
        Ok(match name {
            "pac_mi" => privacy.mi.to_string(),
            "pac_level" => <&str>::from(privacy.level).to_owned(),
            "pac_epsilon" => privacy.epsilon.to_string(),
            "pac_output" => <&str>::from(privacy.output).to_owned(),
            "pac_min_units" => privacy.min_units.to_string(),
            "pac_max_cells" => privacy.max_cells.to_string(),
            "pac_stddev" => <&str>::from(privacy.stddev).to_owned(),
            "pac_replay" => self.replay.to_string(),
            "pac_seed" => or_none(self.seed),
            "pac_diffcols" => or_none(self.diffcols.map(|columns| columns as u64)),
            _ => return Err(unknown(name)),
        })
    }
}

/// Fails for a name that is neither one of ours nor of the form of DataFusion's.
pub fn check_name(name: &str) -> Result<()> {
    if NAMES.contains(&name) || name.starts_with("datafusion.") {
        Ok(())
    } else {
        Err(unknown(name))
    }
}

fn unknown(name: &str) -> Error {
    Error::Invalid(format!("there is no setting {name}; the settings are {}", NAMES.join(", ")))
}

fn admins_setting(name: &str) -> Refusal {
    Code::Setting.refuse(
        format!("only an admin can set {name}"),
        "you can tighten pac_epsilon, pac_mi, pac_level and pac_min_units, and set pac_stddev and the TIME ZONE",
    )
}
