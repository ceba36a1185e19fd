//! The error of reading stored bytes.

/// Why stored bytes are not what they should be.
#[derive(Debug)]
pub struct Corrupt(pub String);

impl Corrupt {
    pub fn unless(sound: bool, cause: &str) -> Result<(), Self> {
        if sound {
            Ok(())
        } else {
            Err(Self(cause.to_owned()))
        }
    }
}

impl From<sucds::SucdsError> for Corrupt {
    fn from(error: sucds::SucdsError) -> Self {
        Self(error.to_string())
    }
}
