//! The secret that a coordinator and its workers share.

use std::fmt;

use datafusion::common::{Result, config_err};
use subtle::ConstantTimeEq;
use tonic::codegen::http::HeaderValue;

pub const HEADER: &str = "authorization";

#[derive(Clone)]
pub struct Token(HeaderValue);

impl Token {
    pub fn new(secret: &str) -> Result<Self> {
        let is_printable = !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic());
        match HeaderValue::from_str(&format!("Bearer {secret}")) {
            Ok(mut value) if is_printable => {
                value.set_sensitive(true);
                Ok(Self(value))
            }
            _ => config_err!("a token must be printable ASCII without spaces, and not empty"),
        }
    }

    pub fn header_value(&self) -> HeaderValue {
        self.0.clone()
    }

    /// Takes as long wherever the first difference is.
    pub fn matches(&self, header: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(header).into()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
