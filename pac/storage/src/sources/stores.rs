//! Object stores, set up from a table's options and the process's environment.
//!
//! A scan names its store by a URL that encodes the table's options. So an
//! executor needs no catalog, and two tables can use different keys for one
//! bucket. DataFusion shows no such URL in a plan, and we log no plan.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::object_store::{ObjectStoreRegistry, ObjectStoreUrl};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as S3};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use pac_common::{Error, Result, invalid};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use url::Url;

use super::credentials::{CloudKey, Configuration, is_true};
use super::transport::Connector;

const SCHEME: &str = "store";
const INSTANCE_OPTION: &str = "instance_credentials";
const INSTANCE_VARIABLE: &str = "PACFLIGHT_INSTANCE_CREDENTIALS";

/// All that it takes to reach one object store. It holds secrets, so it has no `Debug`.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StoreSpec {
    /// The scheme and bucket; empty for the local disk.
    root: String,
    options: BTreeMap<String, String>,
}

fn unknown_option<T>(name: &str) -> Result<T> {
    invalid!(
        "the option {name} is unknown for this file type and location; the manual's page on data \
         sources lists the options"
    )
}

impl StoreSpec {
    /// The local disk, which takes no option.
    pub fn local(options: &BTreeMap<String, String>) -> Result<Self> {
        options.keys().next().map_or(Ok(Self::default()), |name| unknown_option(name))
    }

    pub fn remote(scheme: &str, bucket: &str, options: BTreeMap<String, String>) -> Result<Self> {
        if bucket.contains([':', '?']) {
            return invalid!(
                "a location must not hold credentials or a port; give those in OPTIONS"
            );
        }
        Ok(Self { root: format!("{}://{bucket}", scheme.to_lowercase()), options })
    }

    pub fn is_local(&self) -> bool {
        self.root.is_empty()
    }

    /// The URL by which a plan names this store. It encodes the secrets too.
    pub fn url(&self) -> Result<ObjectStoreUrl> {
        if self.is_local() {
            return Ok(ObjectStoreUrl::local_filesystem());
        }
        let encoded = serde_json::to_vec(self)
            .map(hex::encode)
            .map_err(|error| Error::Internal(error.to_string()))?;
        ObjectStoreUrl::parse(format!("{SCHEME}://{encoded}"))
            .map_err(|_| Error::Internal("cannot encode an object store".into()))
    }

    fn of_url(url: &Url) -> Result<Self> {
        if url.scheme() == "file" {
            return Ok(Self::default());
        }
        let encoded = url
            .host_str()
            .filter(|_| url.scheme() == SCHEME)
            .and_then(|host| hex::decode(host).ok());
        encoded
            .and_then(|bytes| serde_json::from_slice(&bytes).ok())
            .ok_or_else(|| Error::Internal("a plan names an unknown object store".into()))
    }

    /// The environment's settings that this table may use, and then its own.
    fn configuration<Key: CloudKey>(&self) -> Result<Configuration<Key>> {
        let own = self.keys()?.into_iter().map(|(key, value)| (key, value.clone())).collect();
        Ok(Configuration::new(
            own,
            std::env::vars_os().filter_map(|(name, value)| {
                Some((name.into_string().ok()?, value.into_string().ok()?))
            }),
        ))
    }

    /// The options as a builder's keys. `aws.region`, `aws_region` and `region` are one.
    fn keys<Key: std::str::FromStr>(&self) -> Result<Vec<(Key, &String)>> {
        let key = |name: &String| {
            let bare = name.split_once('.').map_or(name.as_str(), |(_, bare)| bare);
            name.replace('.', "_")
                .parse()
                .or_else(|_| bare.parse())
                .or_else(|_| unknown_option(name))
        };
        self.options
            .iter()
            .filter(|(name, _)| *name != INSTANCE_OPTION)
            .map(|(name, value)| Ok((key(name)?, value)))
            .collect()
    }

    /// Without credentials, a client would ask the cloud's metadata address for the machine's own.
    fn check_credentials<Key: CloudKey>(&self, configuration: &Configuration<Key>) -> Result<()> {
        let opted_in = self.options.get(INSTANCE_OPTION).is_some_and(|value| is_true(value))
            || (!configuration.has_own_credentials
                && std::env::var(INSTANCE_VARIABLE).is_ok_and(|value| is_true(&value)));
        if opted_in || configuration.has_credentials() {
            return Ok(());
        }
        Err(Error::Data(format!(
            "there are no complete credentials for {}: set {} on the scheduler and on each \
             executor, or give them in the table's OPTIONS. For the machine's own role set \
             {INSTANCE_VARIABLE}=true",
            self.root,
            Key::USUAL_VARIABLES,
        )))
    }

    fn build(&self, runtime: Handle) -> Result<Arc<dyn ObjectStore>> {
        // A store that answers 503 asks for patience.
        let retry = RetryConfig {
            backoff: BackoffConfig {
                init_backoff: Duration::from_millis(200),
                max_backoff: Duration::from_secs(5),
                base: 3.0,
            },
            max_retries: 100,
            retry_timeout: Duration::from_secs(15),
        };
        macro_rules! configured {
            ($builder:ty) => {{
                let configuration = self.configuration()?;
                self.check_credentials(&configuration)?;
                configuration.entries.into_iter().fold(
                    <$builder>::new()
                        .with_url(&self.root)
                        .with_retry(retry)
                        .with_http_connector(Connector(runtime)),
                    |builder, (key, value)| builder.with_config(key, value),
                )
            }};
        }
        Ok(match self.root.split_once("://").map(|(scheme, _)| scheme) {
            None => Arc::new(LocalFileSystem::new().with_automatic_cleanup(false)),
            Some("s3" | "s3a") => {
                let mut builder = configured!(AmazonS3Builder);
                // Whoever writes an http:// endpoint has chosen it.
                let endpoint = [S3::S3Endpoint, S3::Endpoint]
                    .iter()
                    .find_map(|key| builder.get_config_value(key));
                if endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")) {
                    builder = builder.with_config(S3::Client(ClientConfigKey::AllowHttp), "true");
                }
                Arc::new(builder.build()?)
            }
            Some("gs") => Arc::new(configured!(GoogleCloudStorageBuilder).build()?),
            Some("az" | "azure" | "abfs" | "abfss" | "adl") => {
                Arc::new(configured!(MicrosoftAzureBuilder).build()?)
            }
            Some(other) => {
                return invalid!(
                    "{other}:// is not supported; use a path, or s3://, gs:// or az://"
                );
            }
        })
    }
}

/// The stores that are in use, so that their connections are too.
pub struct StoreRegistry {
    stores: Mutex<HashMap<StoreSpec, Arc<dyn ObjectStore>>>,
    /// That on which the registry was made.
    runtime: Handle,
}

impl Default for StoreRegistry {
    fn default() -> Self {
        Self { stores: Mutex::default(), runtime: Handle::current() }
    }
}

impl StoreRegistry {
    /// The client for `spec`, which is built on first use.
    pub fn open(&self, spec: &StoreSpec) -> Result<Arc<dyn ObjectStore>> {
        if let Some(store) = self.stores.lock().get(spec) {
            return Ok(Arc::clone(store));
        }
        let store = spec.build(self.runtime.clone())?;
        self.stores.lock().insert(spec.clone(), Arc::clone(&store));
        Ok(store)
    }
}

impl std::fmt::Debug for StoreRegistry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("StoreRegistry")
    }
}

impl ObjectStoreRegistry for StoreRegistry {
    fn register_store(&self, _: &Url, _: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        None
    }

    fn get_store(&self, url: &Url) -> datafusion::error::Result<Arc<dyn ObjectStore>> {
        Ok(self.open(&StoreSpec::of_url(url)?)?)
    }
}
