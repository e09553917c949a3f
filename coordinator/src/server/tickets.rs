//! Statements between the call that starts them and the end of the call that fetches their rows.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use evenkeel_common::{Error, Result};
use futures::Stream;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::history::Record;
use crate::Answer;

/// A statement whose client has not asked for its rows within this time is cancelled.
const CLAIM_TIME_MAX: Duration = Duration::from_secs(20);

/// `None` is the end of a whole result.
type BatchReceiver = mpsc::Receiver<Result<Option<RecordBatch>>>;

struct Issued {
    unclaimed: Option<(SchemaRef, BatchReceiver)>,
    pump: AbortHandle,
}

#[derive(Default)]
pub struct Tickets(Mutex<HashMap<u64, Issued>>);

impl Tickets {
    /// Keeps a statement for its client, under its id in the history.
    pub fn issue(self: &Arc<Self>, answer: Answer, record: Record) {
        let (id, schema, (sender, batches)) = (record.id, answer.schema().clone(), mpsc::channel(1));
        let pump = tokio::spawn(pump(answer, record, sender));
        self.0.lock().insert(id, Issued { unclaimed: Some((schema, batches)), pump: pump.abort_handle() });
        let tickets = self.clone();
        tokio::spawn(async move {
            let is_claimed = || tickets.0.lock().get(&id).is_none_or(|issued| issued.unclaimed.is_none());
            let expiry = tokio::time::sleep(CLAIM_TIME_MAX);
            let (mut expiry, mut pump) = (std::pin::pin!(expiry), pump);
            tokio::select! {
                _ = &mut pump => if !is_claimed() { expiry.await },
                () = &mut expiry => if is_claimed() { pump.await.ok(); },
            }
            tickets.cancel(id);
        });
    }

    /// A statement's rows. They can be claimed once, and dropping them cancels it.
    pub fn claim(&self, id: u64) -> Result<(SchemaRef, impl Stream<Item = Result<RecordBatch>> + use<>)> {
        let unclaimed = self.0.lock().get_mut(&id).and_then(|issued| issued.unclaimed.take());
        let (schema, batches) =
            unclaimed.ok_or_else(|| Error::invalid("the ticket has been used, cancelled or left too long"))?;
        let rows = futures::stream::try_unfold(batches, async |mut batches| {
            let next = batches.recv().await.unwrap_or_else(|| Err(Error::invalid("the statement was cancelled")));
            Ok(next?.map(|batch| (batch, batches)))
        });
        Ok((schema, rows))
    }

    /// Returns whether there was such a statement.
    pub fn cancel(&self, id: u64) -> bool {
        self.0.lock().remove(&id).inspect(|issued| issued.pump.abort()).is_some()
    }
}

/// Forwards the rows. It takes a batch from the nodes only when the client has taken the one before.
async fn pump(mut answer: Answer, mut record: Record, client: mpsc::Sender<Result<Option<RecordBatch>>>) {
    loop {
        let next = tokio::select! {
            next = answer.next() => next,
            () = client.closed() => return,
        };
        if client.send(next.clone()).await.is_err() {
            return;
        }
        match next {
            Ok(Some(batch)) => record.rows += batch.num_rows() as u64,
            Ok(None) => return record.end(answer.finish().await),
            Err(error) => return record.end(Err(error)),
        }
    }
}
