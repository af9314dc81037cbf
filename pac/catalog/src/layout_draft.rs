//! A layout's new folders are drafts until one transaction publishes them all.

use std::sync::Arc;
use std::time::Duration;

use pac_common::{Result, invalid, new_id};
use pac_storage::layout::{FOLDER, Manifest, PartWriter};

use crate::catalog::Catalog;
use crate::files::ManagedFiles;
use crate::layouts::Layout;
use crate::store::Transaction;
use crate::versions::changed_meanwhile;

/// A write that was under way when its statement ended has landed after this long.
const LAST_WRITES: Duration = Duration::from_secs(1);

/// The folders that one statement is writing. Those that it does not publish are deleted.
pub struct LayoutDraft {
    files: Arc<ManagedFiles>,
    folders: Vec<String>,
}

impl LayoutDraft {
    pub fn new(files: Arc<ManagedFiles>) -> Self {
        Self { files, folders: Vec::new() }
    }

    pub async fn start_part(&mut self) -> Result<Arc<PartWriter>> {
        let folder = new_id();
        self.folders.push(folder.clone());
        self.files.begin_draft(FOLDER, &folder).await?;
        Ok(PartWriter::new(Arc::clone(&self.files.warehouse), folder))
    }

    /// Makes `layout` that of `unit`, if that still has the `earlier` one and all the tables that were copied.
    pub async fn publish(
        mut self,
        unit: &str,
        earlier: Option<&Arc<Layout>>,
        layout: Layout,
    ) -> Result<()> {
        let layout = Arc::new(layout);
        let mut taken = Transaction::default();
        let mut is_given_up = false;
        for folder in
            self.folders.iter().filter(|folder| layout.parts().any(|part| part.folder == **folder))
        {
            match self.files.taking_draft(FOLDER, folder).await? {
                Some(own) => taken = taken.and(own),
                None => {
                    is_given_up = true;
                    Manifest::delete(&self.files.warehouse, folder).await?;
                }
            }
        }
        if is_given_up {
            return invalid!("writing the layout took so long that it was given up");
        }
        let change = |catalog: &mut Catalog| {
            let replaced = catalog.layouts.insert(unit.to_owned(), Arc::clone(&layout));
            catalog.drop_stray_copies();
            if replaced.as_ref() != earlier || catalog.layouts.get(unit) != Some(&layout) {
                return Err(changed_meanwhile());
            }
            Ok(((), taken.clone()))
        };
        self.files.catalog.update_with(change).await?;
        // What fails here, maintenance finds.
        drop(discard(&self.files, &std::mem::take(&mut self.folders)).await);
        Ok(())
    }
}

/// A folder that has been published is no draft, and stays.
async fn discard(files: &ManagedFiles, folders: &[String]) -> Result<()> {
    for folder in folders {
        files.discard(FOLDER, folder).await?;
    }
    Ok(())
}

impl Drop for LayoutDraft {
    fn drop(&mut self) {
        let files = Arc::clone(&self.files);
        let folders = std::mem::take(&mut self.folders);
        if !folders.is_empty() {
            tokio::spawn(async move {
                tokio::time::sleep(LAST_WRITES).await;
                discard(&files, &folders).await
            });
        }
    }
}
