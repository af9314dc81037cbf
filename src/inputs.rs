//! What commands read from files and the environment.

use std::path::{Path, PathBuf};

use pac_common::{Error, Result};
use pacflight::client_error;
use pacflight_client::Client;
use pacflight_executor::EtcdOptions;
use tokio::signal::unix::{SignalKind, signal};

use crate::arguments::{EtcdArgs, RemoteArgs};

/// A file's bytes, with an error that names it.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path)
        .map_err(|error| Error::Invalid(format!("cannot read {}: {error}", path.display())))
}

/// A certificate and its key.
pub fn read_pair(
    certificate: Option<&PathBuf>,
    key: Option<&PathBuf>,
) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
    certificate.zip(key).map(|(certificate, key)| Ok((read(certificate)?, read(key)?))).transpose()
}

/// The variable `name`, or the file that `name_FILE` names. Secrets have no flag, which `ps` would
/// show.
pub fn secret(name: &str) -> Result<Option<String>> {
    let value = match std::env::var_os(format!("{name}_FILE")) {
        Some(file) => Some(
            String::from_utf8_lossy(&read(Path::new(&file))?)
                .trim_end_matches(['\r', '\n'])
                .to_owned(),
        ),
        None => std::env::var(name).ok(),
    };
    Ok(value.filter(|value| !value.is_empty()))
}

impl RemoteArgs {
    /// Signs in.
    pub async fn connect(&self, url: &str) -> Result<Client, pacflight_client::Error> {
        let ca = self.ca.as_deref().map(read).transpose().map_err(client_error)?;
        let password = match secret("PACFLIGHT_PASSWORD").map_err(client_error)? {
            Some(password) => password,
            None => rpassword::prompt_password(format!("Password for {}: ", self.user)).map_err(
                |_| {
                    pacflight_client::Error::Failed(
                        "there is no terminal to ask for the password; set PACFLIGHT_PASSWORD"
                            .into(),
                    )
                },
            )?,
        };
        Client::connect(url, &self.user, &password, ca.as_deref()).await
    }
}

impl EtcdArgs {
    /// `None` without `--etcd`.
    pub fn options(&self) -> Result<Option<EtcdOptions>> {
        if self.etcd.is_empty() {
            return Ok(None);
        }
        let password = || {
            secret("PACFLIGHT_ETCD_PASSWORD")?
                .ok_or_else(|| Error::Invalid("--etcd-user needs PACFLIGHT_ETCD_PASSWORD".into()))
        };
        Ok(Some(EtcdOptions {
            endpoints: self.etcd.clone(),
            prefix: self.etcd_prefix.clone(),
            login: self
                .etcd_user
                .clone()
                .map(|user| password().map(|password| (user, password)))
                .transpose()?,
            ca: self.etcd_ca.as_deref().map(read).transpose()?,
            identity: read_pair(self.etcd_cert.as_ref(), self.etcd_key.as_ref())?,
        }))
    }
}

/// Ends on SIGINT or SIGTERM, which from now on do not end the process.
pub fn interruption() -> impl Future<Output = ()> {
    let signals = signal(SignalKind::interrupt())
        .and_then(|interrupt| Ok((interrupt, signal(SignalKind::terminate())?)));
    async move {
        let Ok((mut interrupt, mut terminate)) = signals else {
            return std::future::pending().await;
        };
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
