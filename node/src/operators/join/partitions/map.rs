//! Which buckets form a partition.

use std::ops::Range;

use evenkeel_common::plan::{Distribution, Join};
use evenkeel_common::{BucketId, NodeId};

/// A partition is one node's buckets among some neighbouring ones. It keeps its number when another node takes it over.
pub struct PartitionMap {
    /// By bucket.
    partitions: Vec<u16>,
    /// The partitions that this node has at first.
    own: Range<usize>,
}

impl PartitionMap {
    /// `owners` has each bucket's first owner.
    pub fn new(join: &Join, owners: &[NodeId], me: NodeId) -> Self {
        let first_of = |node: NodeId| match join.distribution {
            Distribution::Partitioned => node.index() << join.partition_bits,
            Distribution::Replicated => 0,
        };
        let shift = join.build_keys.bucket_bits - join.partition_bits;
        let partitions = owners.iter().enumerate().map(|(bucket, owner)| (first_of(*owner) + (bucket >> shift)) as u16);
        Self { partitions: partitions.collect(), own: first_of(me)..first_of(me) + (1 << join.partition_bits) }
    }

    pub fn partition_of(&self, bucket: BucketId) -> usize {
        self.partitions[bucket.index()].into()
    }

    /// One more than the greatest partition.
    pub fn end(&self) -> usize {
        self.partitions.iter().max().map_or(0, |last| usize::from(*last) + 1)
    }

    pub fn is_own(&self, partition: usize) -> bool {
        self.own.contains(&partition)
    }

    pub fn buckets(&self) -> impl Iterator<Item = BucketId> + use<> {
        (0..self.partitions.len()).map(BucketId::at)
    }

    pub fn own_buckets(&self) -> impl Iterator<Item = BucketId> {
        self.buckets().filter(|id| self.is_own(self.partition_of(*id)))
    }

    pub fn buckets_of(&self, partition: usize) -> impl Iterator<Item = BucketId> {
        self.neighbours(partition).map(BucketId::at).filter(move |id| self.partition_of(*id) == partition)
    }

    /// This node's first partitions, each with the buckets that its own are among.
    pub fn own_partitions(&self) -> impl Iterator<Item = (usize, Range<usize>)> {
        self.own.clone().map(|partition| (partition, self.neighbours(partition)))
    }

    fn neighbours(&self, partition: usize) -> Range<usize> {
        let (count, at) = (self.partitions.len() / self.own.len(), partition % self.own.len());
        at * count..(at + 1) * count
    }
}
