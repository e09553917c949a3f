//! A network inside one process, in which nothing is delayed or lost until a connection is closed.
//!
//! Its channels have no bound, for the same reason as a link's: rows travel under credit.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use evenkeel_common::{Error, Result};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{Mutex, watch};

use super::{Connection, Duplex, Endpoint, Incoming, Priority, ReceiveStream, SendStream};

/// The endpoints that can reach each other.
#[derive(Debug, Default)]
pub struct Network(parking_lot::Mutex<BTreeMap<SocketAddr, UnboundedSender<Arc<dyn Connection>>>>);

impl Network {
    /// An endpoint at a new address.
    pub fn bind(self: &Arc<Self>) -> Arc<dyn Endpoint> {
        let (mut listeners, (listener, incoming)) = (self.0.lock(), unbounded_channel());
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 1 + listeners.len() as u16));
        listeners.insert(address, listener);
        Arc::new(MemoryEndpoint { network: self.clone(), address, incoming: Mutex::new(incoming) })
    }
}

#[derive(Debug)]
struct MemoryEndpoint {
    network: Arc<Network>,
    address: SocketAddr,
    incoming: Mutex<UnboundedReceiver<Arc<dyn Connection>>>,
}

#[async_trait]
impl Endpoint for MemoryEndpoint {
    fn address(&self) -> Result<SocketAddr> {
        Ok(self.address)
    }

    async fn connect(&self, address: SocketAddr) -> Result<Arc<dyn Connection>> {
        let (close_cause, (near_streams, far_streams), (near_duplex, far_duplex)) =
            (CloseCause::default(), pipe(), pipe());
        let near = MemoryConnection { close_cause: close_cause.clone(), streams: near_streams, duplex: near_duplex };
        let far = MemoryConnection { close_cause, streams: far_streams, duplex: far_duplex };
        match self.network.0.lock().get(&address).map(|listener| listener.send(Arc::new(far))) {
            Some(Ok(())) => Ok(Arc::new(near)),
            _ => Err(Error::cluster(format!("cannot connect to {address}: nothing listens there"))),
        }
    }

    async fn accept(&self) -> Option<Incoming> {
        let connection = self.incoming.lock().await.recv().await?;
        Some(Box::pin(async { Ok(connection) }))
    }
}

/// Why a connection was closed, once it has been. Both ends and all streams share it.
#[derive(Clone, Debug, Default)]
struct CloseCause(watch::Sender<Option<Error>>);

impl CloseCause {
    fn check(&self) -> Result<()> {
        self.0.borrow().clone().map_or(Ok(()), Err)
    }

    async fn cause(&self) -> Error {
        let cause = self.0.subscribe().wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        cause.expect("this holds a sender, so the wait ends only with a cause")
    }
}

/// One end of a two-way channel.
#[derive(Debug)]
struct Pipe<T>(UnboundedSender<T>, Mutex<UnboundedReceiver<T>>);

fn pipe<T>() -> (Pipe<T>, Pipe<T>) {
    let ((to_far, at_far), (to_near, at_near)) = (unbounded_channel(), unbounded_channel());
    (Pipe(to_far, Mutex::new(at_near)), Pipe(to_near, Mutex::new(at_far)))
}

type Frames = UnboundedReceiver<Bytes>;

/// A stream is opened by sending its receiving half to the other end.
#[derive(Debug)]
struct MemoryConnection {
    close_cause: CloseCause,
    streams: Pipe<Frames>,
    duplex: Pipe<(UnboundedSender<Bytes>, Frames)>,
}

impl MemoryConnection {
    async fn accept<T>(&self, pipe: &Pipe<T>) -> Result<T> {
        let mut opened = pipe.1.lock().await;
        tokio::select! {
            biased;
            cause = self.close_cause.cause() => Err(cause),
            Some(stream) = opened.recv() => Ok(stream),
        }
    }

    fn halves(&self, (sender, frames): (UnboundedSender<Bytes>, Frames)) -> Duplex {
        (Box::new(Sender(Some(sender), self.close_cause.clone())), Box::new(Receiver(frames, self.close_cause.clone())))
    }
}

#[async_trait]
impl Connection for MemoryConnection {
    async fn open_duplex(&self) -> Result<Duplex> {
        let ((to_far, at_far), (to_near, at_near)) = (unbounded_channel(), unbounded_channel());
        self.duplex.0.send((to_near, at_far)).ok();
        self.close_cause.check().map(|()| self.halves((to_far, at_near)))
    }

    async fn accept_duplex(&self) -> Result<Duplex> {
        Ok(self.halves(self.accept(&self.duplex).await?))
    }

    async fn open_stream(&self, _: Priority) -> Result<Box<dyn SendStream>> {
        let (sender, frames) = unbounded_channel();
        self.streams.0.send(frames).ok();
        self.close_cause.check().map(|()| Box::new(Sender(Some(sender), self.close_cause.clone())) as _)
    }

    async fn accept_stream(&self) -> Result<Box<dyn ReceiveStream>> {
        Ok(Box::new(Receiver(self.accept(&self.streams).await?, self.close_cause.clone())))
    }

    fn close(&self, reason: &str) {
        self.close_cause.0.send_modify(|cause| _ = cause.get_or_insert_with(|| Error::cluster(reason)));
    }

    async fn closed(&self) -> Error {
        self.close_cause.cause().await
    }

    fn ns_per_byte(&self) -> f64 {
        0.0
    }
}

impl Drop for MemoryConnection {
    fn drop(&mut self) {
        self.close("the other end has gone");
    }
}

struct Sender(Option<UnboundedSender<Bytes>>, CloseCause);

#[async_trait]
impl SendStream for Sender {
    async fn write(&mut self, frame: Bytes) -> Result<()> {
        self.1.check()?;
        let sent = self.0.as_ref().and_then(|sender| sender.send(frame).ok());
        sent.ok_or_else(|| Error::cluster("the stream has ended"))
    }

    async fn finish(&mut self) -> Result<()> {
        self.0 = None;
        self.1.check()
    }
}

struct Receiver(Frames, CloseCause);

#[async_trait]
impl ReceiveStream for Receiver {
    async fn read(&mut self) -> Result<Option<Bytes>> {
        tokio::select! {
            biased;
            cause = self.1.cause() => Err(cause),
            frame = self.0.recv() => Ok(frame),
        }
    }
}
