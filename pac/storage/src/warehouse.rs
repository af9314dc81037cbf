//! The folder or bucket where pacflight keeps its own files.
//!
//! | path | holds |
//! |---|---|
//! | `tables/TABLE_ID/*.parquet` | managed tables |
//! | `layouts/PART/*` | [layouts](crate::layout) |
//! | `replays/*.arrow` | released results, for `pac_replay` |
//! | `scratch/*.parquet` | rows on their way to a job: released ones, or pooled ones for its shares |
//! | `schedulers/ID` | an empty file, by which schedulers on one store see that they share the warehouse |

use std::path::{Path as LocalPath, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, Utc};
use futures::{Stream, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use pac_common::{Error, Result, new_id};

use crate::sources::{Location, StoreRegistry};
use crate::upload::{parquet_writer, write_error};

/// A table's file ends at about this size. So one request writes it, and no crash leaves the parts
/// of an upload, which nothing could list.
pub const FILE_BYTES: usize = 64 << 20;
/// On a disk the library writes under a name with this ending first, and lists no such file.
const UNFINISHED: &str = "#1";
const PROBE_BYTES: usize = 64 << 10;

/// The place of those files, and its object store.
pub struct Warehouse {
    pub location: Location,
    pub store: Arc<dyn ObjectStore>,
    last_write_failed: AtomicBool,
}

/// The size of a file that has been written.
pub struct WrittenFile {
    pub rows: u64,
    pub bytes: u64,
}

/// Creates a folder, and any that lead to it, for its owner alone.
pub fn create_private_dir(path: &LocalPath) -> std::io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}

impl Warehouse {
    /// Opens the warehouse at `url`. A local folder is created if need be.
    pub fn open(url: &str, stores: &StoreRegistry) -> Result<Self> {
        let location = Location::parse(url, Default::default())?;
        if let Some(folder) = location.local_path() {
            create_private_dir(&folder).map_err(|error| {
                Error::Invalid(format!("cannot use the warehouse {url}: {error}"))
            })?;
        }
        Ok(Self { store: stores.open(&location.store)?, location, last_write_failed: false.into() })
    }

    /// The path of a file or folder inside the warehouse.
    pub fn path(&self, parts: &[&str]) -> Path {
        parts.iter().fold(self.location.prefix.clone(), |path, part| path.join(*part))
    }

    /// Writes a small file, which need not survive a crash.
    pub async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        let written = self.store.put(path, bytes.into()).await;
        self.last_write_failed.store(written.is_err(), Ordering::Relaxed);
        written.map(drop).map_err(|error| write_error(path, &error))
    }

    /// Fails if no file can be written. An object store charges for that, so it is asked only after a failure.
    pub async fn check(&self) -> Result<()> {
        if self.location.store.is_local() || self.last_write_failed.load(Ordering::Relaxed) {
            let path = self.path(&["scratch", &new_id()]);
            self.put(&path, vec![0; PROBE_BYTES]).await?;
            self.delete(&path).await?;
        }
        Ok(())
    }

    /// Writes as many of `rows` as suit one file, durably. On failure nothing is left.
    pub async fn write_parquet(
        &self,
        path: &Path,
        schema: SchemaRef,
        rows: &mut (impl Stream<Item = Result<RecordBatch>> + Unpin),
    ) -> Result<WrittenFile> {
        let mut writer = parquet_writer(schema)?;
        let mut count = 0;
        while writer.bytes_written() + writer.in_progress_size() < FILE_BYTES
            && let Some(batch) = rows.try_next().await?
        {
            count += batch.num_rows() as u64;
            writer.write(&batch)?;
        }
        let file = writer.into_inner()?;
        let bytes = file.len() as u64;
        self.put(path, file).await?;
        self.sync(path).await?;
        Ok(WrittenFile { rows: count, bytes })
    }

    fn local_file(&self, path: &Path) -> Option<PathBuf> {
        self.location.store.is_local().then(|| LocalPath::new("/").join(path.as_ref()))
    }

    pub async fn has(&self, path: &Path) -> Result<bool> {
        match self.store.head(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            other => Ok(other.map(|_| true)?),
        }
    }

    /// An object store has made a file durable when it confirms it; a local disk must be told.
    pub async fn sync(&self, path: &Path) -> Result<()> {
        let Some((root, file)) = self.location.local_path().zip(self.local_file(path)) else {
            return Ok(());
        };
        let sync = move || {
            file.ancestors()
                .take_while(|path| path.starts_with(&root))
                .try_for_each(|path| std::fs::File::open(path)?.sync_all())
        };
        tokio::task::spawn_blocking(sync).await?.map_err(|error| write_error(path, &error))
    }

    /// Deletes a file, unless another scheduler has, or what a dead process has written of it.
    pub async fn delete(&self, path: &Path) -> Result<()> {
        if let Some(file) = self.local_file(path) {
            drop(std::fs::remove_file(format!("{}{UNFINISHED}", file.display())));
        }
        match self.store.delete(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            other => Ok(other?),
        }
    }

    /// Deletes `folder` with all that is in it, or has been begun in it.
    pub async fn delete_folder(&self, folder: &[&str]) -> Result<()> {
        let Some(local) = self.local_file(&self.path(folder)) else {
            return self.sweep(folder, DateTime::<Utc>::MAX_UTC).await;
        };
        let remove = move || match std::fs::remove_dir_all(&local) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                Err(Error::Data(format!("cannot delete {}: {error}", local.display())))
            }
            _ => Ok(()),
        };
        tokio::task::spawn_blocking(remove).await?
    }

    /// Deletes the files under `folder` that are older than `before`.
    pub async fn sweep(&self, folder: &[&str], before: DateTime<Utc>) -> Result<()> {
        let files: Vec<ObjectMeta> =
            self.store.list(Some(&self.path(folder))).try_collect().await?;
        for file in files.iter().filter(|file| file.last_modified < before) {
            self.delete(&file.location).await?;
        }
        let begun =
            self.local_file(&self.path(folder)).and_then(|folder| std::fs::read_dir(folder).ok());
        for entry in begun.into_iter().flatten().flatten() {
            let modified = entry.metadata().and_then(|found| found.modified());
            if entry.file_name().to_string_lossy().ends_with(UNFINISHED)
                && modified.is_ok_and(|time| DateTime::<Utc>::from(time) < before)
            {
                drop(std::fs::remove_file(entry.path()));
            }
        }
        Ok(())
    }
}
