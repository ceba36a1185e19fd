//! Requests to web servers and S3: signed addresses, replies without a length, and stalls.

use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, ETAG, LAST_MODIFIED};
use http::{HeaderValue, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService, ReqwestConnector,
};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::import::WholeRead;

/// A download may take any time, as long as it never `stall`s for this long.
#[derive(Debug)]
pub struct Web {
    pub stall: Duration,
}

impl HttpConnector for Web {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client =
            ReqwestConnector::default().connect(&options.clone().with_timeout_disabled())?;
        Ok(HttpClient::new(Service {
            client,
            stall: self.stall,
        }))
    }
}

#[derive(Debug)]
struct Service {
    client: HttpClient,
    stall: Duration,
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let stall = self.stall;
        let stalled = move |_| {
            HttpError::new(
                HttpErrorKind::Timeout,
                std::io::Error::other(format!(
                    "the download stalled: the server sent nothing for {stall:?}"
                )),
            )
        };
        let whole = request.extensions_mut().remove::<WholeRead>();
        // It is added only here, so that no error of the store can show it.
        let signed = whole.as_ref().and_then(|whole| whole.signed.as_ref());
        if let Some((signed, (scheme, host))) =
            signed.zip(request.uri().scheme().zip(request.uri().authority()))
        {
            *request.uri_mut() = format!("{scheme}://{host}{signed}")
                .parse()
                .map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))?;
        }
        // An upload is answered only once it has been sent.
        let patience = if request.body().is_empty() {
            stall
        } else {
            Duration::MAX
        };
        let (mut head, body) = timeout(patience, self.client.execute(request))
            .await
            .map_err(stalled)??
            .into_parts();
        if signed.is_some() && !head.status.is_success() {
            // Its text may repeat the signature.
            return Ok(HttpResponse::from_parts(head, String::new().into()));
        } else if whole.is_some() {
            // It is not needed, and the store refuses one that is malformed.
            head.headers.remove(LAST_MODIFIED);
        }
        if whole.is_some()
            && head.status == StatusCode::OK
            && !head.headers.contains_key(CONTENT_LENGTH)
        {
            // The store insists on a length, but uses it only to resume, which it does not try without a tag.
            head.headers.insert(CONTENT_LENGTH, HeaderValue::from(0));
            head.headers.remove(ETAG);
        }
        let frames = stream::try_unfold(body.bytes_stream(), move |mut chunks| async move {
            let chunk = timeout(stall, chunks.next())
                .await
                .map_err(stalled)?
                .transpose()?;
            Ok(chunk.map(|chunk| (Frame::data(chunk), chunks)))
        });
        // A body must be `Sync`.
        let mut frames = Mutex::new(frames.boxed());
        let frames = stream::poll_fn(move |context| frames.get_mut().poll_next_unpin(context));
        Ok(HttpResponse::from_parts(
            head,
            HttpResponseBody::new(StreamBody::new(frames)),
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use object_store::http::HttpBuilder;
    use object_store::{ObjectStoreExt, RetryConfig};

    use super::*;

    /// Downloads ten bytes, of which the server sends `count` and then no more. They take longer in all than a stall.
    async fn download(count: usize) -> object_store::Result<usize> {
        const STALL: Duration = Duration::from_secs(2);
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let (mut client, _) = listener.accept().unwrap();
            assert!(client.read(&mut [0; 4096]).unwrap() > 0);
            for sent in 0..count {
                let head = if sent == 0 {
                    "HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n"
                } else {
                    ""
                };
                write!(client, "{head}x").unwrap();
                std::thread::sleep(STALL / 8);
            }
            let _ = client.read(&mut [0]);
        });
        let store = HttpBuilder::new()
            .with_url(url)
            .with_client_options(
                ClientOptions::new()
                    .with_allow_http(true)
                    .with_timeout(STALL),
            )
            .with_retry(RetryConfig {
                max_retries: 0,
                ..RetryConfig::default()
            })
            .with_http_connector(Web { stall: STALL })
            .build()?;
        Ok(store.get(&"file".into()).await?.bytes().await?.len())
    }

    #[tokio::test]
    async fn a_steady_download_finishes_and_a_stalled_one_fails() {
        let (steady, late, early) = tokio::join!(download(10), download(3), download(0));
        assert_eq!(steady.unwrap(), 10);
        for stalled in [late, early] {
            let message = stalled.unwrap_err().to_string();
            assert!(message.contains("sent nothing for 2s"), "{message}");
        }
    }
}
