//! Certificates, and where they are needed.

use datafusion::common::{Result, config_datafusion_err, config_err};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, Server, ServerTlsConfig};
use url::{Host, Url};

use super::causes::root_cause;

/// What a coordinator checks its workers' certificates against.
#[derive(Clone, Debug)]
pub struct TrustedRoot(Certificate);

impl TrustedRoot {
    pub fn new(pem: &[u8]) -> Result<Self> {
        check_pem(pem, "the trusted root")?;
        Ok(Self(Certificate::from_pem(pem)))
    }

    pub fn config_for(&self, worker: &Url) -> ClientTlsConfig {
        let name = worker
            .host_str()
            .unwrap_or_default()
            .trim_matches(['[', ']']);
        ClientTlsConfig::new()
            .ca_certificate(self.0.clone())
            .domain_name(name)
    }
}

/// A server that shows this certificate.
pub fn server_with(certificate: &[u8], key: &[u8]) -> Result<Server> {
    /// A client that never finishes its handshake must not keep a descriptor.
    const HANDSHAKE: std::time::Duration = std::time::Duration::from_secs(20);
    check_pem(certificate, "the worker's certificate")?;
    let config = ServerTlsConfig::new()
        .identity(Identity::from_pem(certificate, key))
        .timeout(HANDSHAKE);
    Server::builder().tls_config(config).map_err(|error| {
        config_datafusion_err!(
            "the worker's key must be that of its certificate, in PEM form and not encrypted: {}",
            root_cause(&error)
        )
    })
}

/// The TLS library takes any other text for a list of no certificates.
fn check_pem(pem: &[u8], what: &str) -> Result<()> {
    match memchr::memmem::find(pem, b"-----BEGIN CERTIFICATE-----") {
        Some(_) => Ok(()),
        None => config_err!("{what} is not a certificate in PEM form"),
    }
}

/// Whether what is sent to `worker` may cross a network unencrypted.
pub fn is_in_the_clear(worker: &Url) -> bool {
    let is_loopback = match worker.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        name => name == Some(Host::Domain("localhost")),
    };
    worker.scheme() == "http" && !is_loopback
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tls_and_loopback_are_private() {
        for (url, expected) in [
            ("http://127.0.0.2:1", false),
            ("http://[::1]:1", false),
            ("http://[::ffff:127.0.0.1]:1", false),
            ("http://LOCALHOST:1", false),
            ("https://192.0.2.1:1", false),
            ("http://192.0.2.1:1", true),
            ("http://localhost.example:1", true),
        ] {
            assert_eq!(is_in_the_clear(&url.parse().unwrap()), expected, "{url}");
        }
    }
}
