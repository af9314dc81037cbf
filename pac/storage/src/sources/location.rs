//! A file, a folder or a glob, on a disk or in an object store.

use std::collections::BTreeMap;
use std::path::PathBuf;

use futures::TryStreamExt;
use glob::{MatchOptions, Pattern};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use pac_common::{Error, Result, invalid};

use super::stores::StoreSpec;
use super::transport::EMPTY_PART;
use super::{FileType, lakehouse};

/// Where a table's files are.
#[derive(Clone)]
pub struct Location {
    /// As it was written, but absolute.
    pub text: String,
    pub store: StoreSpec,
    /// The path up to the first part with a wildcard.
    pub prefix: Path,
    glob: Option<Pattern>,
}

impl Location {
    /// Reads a path or a URL. `options` are the object store's.
    pub fn parse(text: &str, options: BTreeMap<String, String>) -> Result<Self> {
        let (store, path, text) = match text.split_once("://") {
            Some((scheme, rest)) if scheme != "file" => {
                let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
                (StoreSpec::remote(scheme, bucket, options)?, path.to_owned(), text.to_owned())
            }
            other => {
                let path = absolute(other.map_or(text, |(_, path)| path))?;
                (StoreSpec::local(&options)?, path.clone(), path)
            }
        };
        let parts: Vec<&str> = path.split('/').filter(|part| !part.is_empty()).collect();
        // A path that exists is no glob, whatever its name holds.
        let is_literal = store.is_local() && std::path::Path::new(&path).exists();
        let fixed =
            parts.iter().take_while(|part| is_literal || !part.contains(['*', '?', '['])).count();
        let glob = (fixed < parts.len()).then(|| Pattern::new(&parts[fixed..].join("/")));
        Ok(Self {
            glob: glob.transpose().map_err(|error| {
                Error::Invalid(format!("the glob in {text} is malformed: {error}"))
            })?,
            prefix: Path::parse(parts[..fixed].join("/")).map_err(|error| {
                Error::Invalid(format!("the location {text} is malformed: {error}"))
            })?,
            store,
            text,
        })
    }

    /// The prefix as a path on this machine. `None` in an object store.
    pub fn local_path(&self) -> Option<PathBuf> {
        self.store.is_local().then(|| PathBuf::from(format!("/{}", self.prefix)))
    }

    pub fn has_glob(&self) -> bool {
        self.glob.is_some()
    }

    pub fn is_local_folder(&self) -> bool {
        self.local_path().is_some_and(|path| path.is_dir())
    }

    /// The parts of a file's path below the prefix.
    pub fn parts_below(&self, file: &Path) -> Vec<String> {
        file.prefix_match(&self.prefix)
            .into_iter()
            .flatten()
            .map(|part| part.as_ref().to_owned())
            .collect()
    }

    /// The files that are there now, in the order of their names.
    pub async fn list(
        &self,
        store: &dyn ObjectStore,
        file_type: FileType,
    ) -> Result<Vec<ObjectMeta>> {
        let cannot_read =
            |error: object_store::Error| Error::Data(format!("cannot read {}: {error}", self.text));
        if self.local_path().is_some_and(|path| !path.exists()) {
            return Err(Error::Data(format!(
                "cannot read {}: there is no such file or folder",
                self.text
            )));
        }
        if self.glob.is_none()
            && !self.is_local_folder()
            && !self.text.ends_with('/')
            && self.prefix.filename().is_some()
        {
            match store.head(&self.prefix).await {
                Ok(file) if file.size > 0 || self.store.is_local() => return Ok(vec![file]),
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(cannot_read(error)),
            }
        }
        let mut files: Vec<ObjectMeta> =
            store.list(Some(&self.prefix)).try_collect().await.map_err(cannot_read)?;
        if file_type == FileType::Parquet {
            let paths = files.iter().map(|file| self.parts_below(&file.location));
            lakehouse::check_files(&self.text, paths)?;
        }
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        files.retain(|file| {
            let parts = self.parts_below(&file.location);
            // Writers keep markers, checksums and unfinished files under such names.
            let is_hidden =
                parts.iter().any(|part| part.starts_with(['.', '_']) && !part.contains('='));
            let Some(name) = file.location.filename() else { return false };
            let is_wanted = match &self.glob {
                Some(glob) => (1..=parts.len()).any(|depth| {
                    glob.matches_with(&parts[..depth].join("/"), options)
                        && (depth == parts.len() || file_type.matches(name))
                }),
                None => file_type.matches(name) || !name.contains('.'),
            };
            file.size > 0 && !is_hidden && is_wanted
        });
        // Names without an extension are data only where no file has one, as Hive writes them.
        let is_named = |file: &ObjectMeta| {
            file.location.filename().is_some_and(|name| file_type.matches(name))
        };
        if self.glob.is_none() && files.iter().any(is_named) {
            files.retain(is_named);
        }
        let has_empty_part =
            |file: &&ObjectMeta| file.location.parts().any(|part| part.as_ref() == EMPTY_PART);
        if let Some(file) = files.iter().find(has_empty_part) {
            let key = file.location.as_ref().replace(EMPTY_PART, "");
            return Err(Error::Data(format!(
                "cannot read {}: the key {key} has a doubled slash; rename it, or leave it out with a glob",
                self.text
            )));
        }
        files.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(files)
    }
}

/// A path that means the same from any working folder.
fn absolute(path: &str) -> Result<String> {
    if path.is_empty() {
        return invalid!("the location is empty");
    }
    let in_home = path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    let full = std::path::absolute(in_home.unwrap_or_else(|| path.into()))
        .map_err(|error| Error::Invalid(format!("cannot resolve {path}: {error}")))?;
    let mut clean = PathBuf::new();
    for part in full.components() {
        if part == std::path::Component::ParentDir {
            // Above a symbolic link is the parent of its target.
            clean = clean.canonicalize().unwrap_or(clean);
            clean.pop();
        } else {
            clean.push(part);
        }
    }
    Ok(clean.to_string_lossy().into_owned())
}
