//! The commands that look after a store: `backup`, `restore` and `reset-admin-password`.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;
use std::sync::Arc;

use clap::ArgMatches;
use clap::parser::ValueSource;
use futures::{Stream, TryStreamExt};
use pac_catalog::backup::{self, Restored};
use pac_catalog::store::{FileStore, Store};
use pac_common::{Error, Result};
use pac_engine::{Config, SetPassword, set_admin_password};
use pac_storage::sources::StoreRegistry;
use pac_storage::warehouse::Warehouse;
use pacflight::client_error;

use crate::arguments::{BackupArgs, RestoreArgs, StoreLocation};
use crate::inputs::secret;
use crate::servers::{open_store, say};

impl StoreLocation {
    /// Only `--etcd` may go without one, and then it is not used.
    fn folder(&self) -> &Path {
        self.data_dir.as_deref().unwrap_or(Path::new(""))
    }

    fn open(&self) -> Result<Arc<dyn Store>> {
        open_store(self.folder(), self.etcd.options()?)
    }

    /// Fails where `open` would make a new data folder.
    fn open_existing(&self) -> Result<Arc<dyn Store>> {
        if self.etcd.etcd.is_empty() && !FileStore::exists(self.folder()) {
            return Err(Error::Invalid(format!(
                "{} is not a pacflight data folder",
                self.folder().display()
            )));
        }
        self.open()
    }
}

impl RestoreArgs {
    /// `None` for a store on etcd, unless a flag says where its files are.
    fn open_warehouse(&self) -> Result<Option<Warehouse>> {
        let url =
            self.warehouse.clone().or(self.store.data_dir.as_deref().map(Config::warehouse_in));
        url.map(|url| Warehouse::open(&url, &StoreRegistry::default())).transpose()
    }
}

/// The file is private to its owner, and replaces an earlier backup only once it is whole.
async fn save(
    file: &Path,
    mut pieces: impl Stream<Item = Result<impl AsRef<[u8]>, pacflight_client::Error>> + Unpin,
) -> Result<(), pacflight_client::Error> {
    let cannot_write = |error: std::io::Error| {
        pacflight_client::Error::Failed(format!("cannot write {}: {error}", file.display()))
    };
    let folder =
        file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut draft = tempfile::NamedTempFile::new_in(folder).map_err(cannot_write)?;
    let mut bytes = 0;
    while let Some(piece) = pieces.try_next().await? {
        draft.write_all(piece.as_ref()).map_err(cannot_write)?;
        bytes += piece.as_ref().len();
    }
    draft
        .as_file()
        .sync_all()
        .and_then(|()| draft.persist(file).map_err(|failure| failure.error))
        .map_err(cannot_write)?;
    eprintln!("Wrote {} to {}.", bytesize::ByteSize::b(bytes as u64), file.display());
    Ok(())
}

/// `matches` tells flags from variables.
pub async fn backup(
    BackupArgs { remote, local }: BackupArgs,
    matches: &ArgMatches,
) -> Result<(), pacflight_client::Error> {
    let is_flag = |name: &str| matches.value_source(name) == Some(ValueSource::CommandLine);
    if let Some(url) =
        remote.url.as_ref().filter(|_| is_flag("url") || !(is_flag("data_dir") || is_flag("etcd")))
    {
        let client = remote.connect(url).await?;
        let saved = save(&local.file, client.backup().await?).await;
        // A session that cannot be closed expires.
        drop(client.close().await);
        return saved;
    }
    let store = local.store.open_existing().map_err(client_error)?;
    let warehouse = local.open_warehouse().map_err(client_error)?;
    if warehouse.is_none() {
        eprintln!(
            "Managed tables' rows are left out. For a whole backup, give --url or --warehouse."
        );
    }
    let pieces =
        backup::take(store.as_ref(), warehouse.map(Arc::new)).await.map_err(client_error)?;
    save(&local.file, pieces.map_err(client_error)).await
}

pub async fn restore(arguments: RestoreArgs) -> Result<()> {
    let file = &arguments.file;
    let input = File::open(file)
        .map_err(|error| Error::Invalid(format!("cannot read {}: {error}", file.display())))?;
    let store = arguments.store.open()?;
    let warehouse = arguments.open_warehouse()?;
    let Restored { entries, files, note } =
        backup::restore(store.as_ref(), warehouse.as_ref(), BufReader::new(input)).await?;
    eprintln!("Restored {entries} entries and {files} files. {note}");
    Ok(())
}

pub async fn reset_admin_password(store: StoreLocation) -> Result<()> {
    let password = secret("PACFLIGHT_ADMIN_PASSWORD")?;
    match set_admin_password(&store.open_existing()?, password, SetPassword::Always).await? {
        Some(password) => {
            say(format_args!("The user admin has the password {password} (shown only this once)"))
        }
        None => eprintln!("The user admin has the password in PACFLIGHT_ADMIN_PASSWORD."),
    }
    Ok(())
}
