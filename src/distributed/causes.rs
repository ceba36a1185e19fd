//! What lies under the errors of the transport.

use std::error::Error;

use tonic::Status;

/// An error and those behind it.
pub fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let last = causes(error).last().unwrap_or(error);
    last.downcast_ref::<Status>()
        .map_or_else(|| last.to_string(), |status| status.message().to_owned())
}
