//! Compressed gRPC requests. Answers are never compressed, which every client accepts.

use std::io::Read;

use axum::http::HeaderMap;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};

use super::status::{self, Code, Status};

#[derive(Clone, Copy, Default)]
pub(super) enum Compression {
    Gzip,
    Deflate,
    /// The request names no method, or one that is not known here.
    #[default]
    Unknown,
}

impl Compression {
    pub fn of(headers: &HeaderMap) -> Self {
        match headers.get("grpc-encoding").map(|name| name.as_bytes()) {
            Some(b"gzip") => Self::Gzip,
            Some(b"deflate") => Self::Deflate,
            _ => Self::Unknown,
        }
    }

    pub fn expand(self, message: &[u8], bytes_max: usize) -> Result<Vec<u8>, Status> {
        let decoder: &mut dyn Read = match self {
            Self::Gzip => &mut MultiGzDecoder::new(message),
            Self::Deflate => &mut ZlibDecoder::new(message),
            Self::Unknown => {
                let message = "use gzip or deflate, or turn compression off";
                return Err(Status::new(Code::Unimplemented, message));
            }
        };
        let mut bytes = Vec::new();
        decoder.take(bytes_max as u64 + 1).read_to_end(&mut bytes).map_err(Status::malformed)?;
        if bytes.len() > bytes_max { Err(status::TOO_LARGE) } else { Ok(bytes) }
    }
}
