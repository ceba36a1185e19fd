//! The object stores for `http://`, `https://` and `s3://`, each made when it is first named.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{Result, plan_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use url::{Position, Url};

use super::web::Web;

#[derive(Debug)]
pub struct Stores {
    known: DefaultObjectStoreRegistry,
    instance_credentials: bool,
}

impl Stores {
    pub fn new(instance_credentials: bool) -> Self {
        Self {
            known: DefaultObjectStoreRegistry::new(),
            instance_credentials,
        }
    }

    fn connect(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let origin = &url[..Position::BeforePath];
        /// A request that stalls is made a second time.
        const STALL: Duration = Duration::from_secs(20);
        let retry = RetryConfig {
            max_retries: 4,
            retry_timeout: STALL * 3 / 2,
            ..RetryConfig::default()
        };
        Ok(match url.scheme() {
            "http" | "https" => {
                let client = ClientOptions::new().with_allow_http(url.scheme() == "http");
                Arc::new(
                    HttpBuilder::new()
                        .with_url(origin)
                        .with_client_options(client)
                        .with_http_connector(Web { stall: STALL })
                        .with_retry(retry)
                        .build()?,
                )
            }
            "s3" | "s3a" => {
                let builder = AmazonS3Builder::from_env()
                    .with_url(origin)
                    .with_http_connector(Web { stall: STALL })
                    .with_retry(retry);
                Arc::new(s3_settings(builder, self.instance_credentials).build()?)
            }
            scheme => {
                return plan_err!(
                    "{scheme}:// cannot be read; a location is a path, or starts with http://, https:// or s3://"
                );
            }
        })
    }
}

/// Without credentials of its own, the builder would ask a metadata service. Unless it may, requests go unsigned.
fn s3_settings(mut builder: AmazonS3Builder, instance_credentials: bool) -> AmazonS3Builder {
    use AmazonS3ConfigKey::{
        AccessKeyId, Endpoint, RoleArn, SecretAccessKey, WebIdentityTokenFile,
    };
    let has = |key| builder.get_config_value(&key).is_some();
    let has_credentials =
        has(AccessKeyId) || has(SecretAccessKey) || (has(WebIdentityTokenFile) && has(RoleArn));
    if builder
        .get_config_value(&Endpoint)
        .is_some_and(|endpoint| endpoint.starts_with("http://"))
    {
        builder = builder.with_allow_http(true);
    }
    if has_credentials || instance_credentials {
        builder
    } else {
        builder.with_skip_signature(true)
    }
}

impl ObjectStoreRegistry for Stores {
    fn register_store(
        &self,
        url: &Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.known.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.known.get_store(url).or_else(|_| {
            let store = self.connect(url)?;
            self.known.register_store(url, Arc::clone(&store));
            Ok(store)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metadata_service_is_asked_only_when_allowed() {
        let is_unsigned = |builder, allowed| {
            s3_settings(builder, allowed)
                .get_config_value(&AmazonS3ConfigKey::SkipSignature)
                .as_deref()
                == Some("true")
        };
        let bare = AmazonS3Builder::new;
        assert!(is_unsigned(bare(), false));
        assert!(is_unsigned(
            bare().with_config(AmazonS3ConfigKey::RoleArn, "role"),
            false
        ));
        assert!(!is_unsigned(bare(), true));
        assert!(!is_unsigned(
            bare()
                .with_access_key_id("id")
                .with_secret_access_key("key"),
            false
        ));
    }
}
