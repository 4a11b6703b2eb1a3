//! Connections on which a broken end is an error.
//!
//! A body with no stated length ends when its connection does. The HTTP library takes a TCP reset,
//! or TLS that stops without `close_notify`, for such an end, and so would pass half a list.

use std::io::{self, ErrorKind};

use ureq::Error;
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, DefaultConnector, NextTimeout, Transport,
};

use crate::error::Failure;

#[derive(Debug, Default)]
pub struct StrictConnector(DefaultConnector);

impl Connector for StrictConnector {
    type Out = Strict;

    fn connect(&self, details: &ConnectionDetails, _: Option<()>) -> Result<Option<Strict>, Error> {
        Ok(self.0.connect(details, None)?.map(Strict))
    }
}

#[derive(Debug)]
pub struct Strict(Box<dyn Transport>);

impl Transport for Strict {
    /// Gives a broken end a kind of error that the library does not swallow.
    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        use ErrorKind::{ConnectionAborted, ConnectionReset, UnexpectedEof};
        self.0.await_input(timeout).map_err(|error| match &error {
            Error::Io(cause)
                if matches!(cause.kind(), UnexpectedEof | ConnectionAborted | ConnectionReset) =>
            {
                Error::Io(io::Error::other(Failure::CutOff))
            }
            _ => error,
        })
    }

    fn buffers(&mut self) -> &mut dyn Buffers {
        self.0.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        self.0.transmit_output(amount, timeout)
    }

    fn is_open(&mut self) -> bool {
        self.0.is_open()
    }

    fn is_tls(&self) -> bool {
        self.0.is_tls()
    }
}
