use pac_sql::Rows;

use crate::error::Result;
use crate::resolver::Resolver;

#[derive(Default)]
pub struct Cache;

impl Cache {
    pub async fn fresh(&self, _: &str, _: &Resolver) -> Result<Option<Rows>> {
        Ok(None)
    }
    pub async fn add(&self, _: &str, _: &Resolver) -> Result<()> {
        crate::error::invalid!("CACHE TABLE is not supported")
    }
    pub fn remove(&self, _: &str) {}
}
