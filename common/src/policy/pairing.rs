//! Running an I/O-bound task beside a CPU-bound one, after section 3.2 of Hong's XPRS thesis (1992).

/// What a node has.
#[derive(Clone, Copy, Debug)]
pub struct Machine {
    /// The number of processors, N in the thesis.
    pub processors: f64,
    /// The disks' bandwidth in bytes or requests a second, B in the thesis.
    pub bandwidth: f64,
}

/// A pipeline chain.
#[derive(Clone, Copy, Debug)]
pub struct Task {
    /// C: the bandwidth that it uses for each processor that it has.
    pub rate: f64,
    /// T: what is left of it, on one processor.
    pub seconds: f64,
}

/// Two tasks, by position, each with its processors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pair {
    /// The I/O-bound one.
    pub io: (usize, f64),
    /// The CPU-bound one.
    pub cpu: (usize, f64),
}

impl Machine {
    /// Whether the task would run out of bandwidth before it ran out of processors.
    pub fn is_io_bound(&self, task: Task) -> bool {
        task.rate > self.bandwidth / self.processors
    }

    /// The most processors that a task can use.
    pub fn parallelism(&self, task: Task) -> f64 {
        self.processors.min(self.bandwidth / task.rate)
    }

    /// The processors of each with which both they and the disks are fully used.
    pub fn balance_point(&self, io: Task, cpu: Task) -> (f64, f64) {
        let for_io = (self.bandwidth - cpu.rate * self.processors) / (io.rate - cpu.rate);
        (for_io, self.processors - for_io)
    }

    fn seconds_alone(&self, task: Task) -> f64 {
        task.seconds / self.parallelism(task)
    }

    fn seconds_together(&self, io: Task, cpu: Task) -> f64 {
        let (for_io, for_cpu) = self.balance_point(io, cpu);
        let both = (io.seconds / for_io).min(cpu.seconds / for_cpu);
        let rest = |task: Task, share: f64| self.seconds_alone(Task { seconds: task.seconds - both * share, ..task });
        both + rest(io, for_io) + rest(cpu, for_cpu)
    }

    /// The most I/O-bound task with the most CPU-bound one, if they are quicker together than in turn.
    pub fn pair(&self, tasks: &[Task]) -> Option<Pair> {
        let by_rate = |a: &usize, b: &usize| tasks[*a].rate.total_cmp(&tasks[*b].rate);
        let io = (0..tasks.len()).max_by(by_rate).filter(|at| self.is_io_bound(tasks[*at]))?;
        let cpu = (0..tasks.len()).min_by(by_rate).filter(|at| !self.is_io_bound(tasks[*at]))?;
        let (for_io, for_cpu) = self.balance_point(tasks[io], tasks[cpu]);
        let in_turn = self.seconds_alone(tasks[io]) + self.seconds_alone(tasks[cpu]);
        (self.seconds_together(tasks[io], tasks[cpu]) < in_turn)
            .then_some(Pair { io: (io, for_io), cpu: (cpu, for_cpu) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The machine and the extreme rates of section 3.3.
    const XPRS: Machine = Machine { processors: 8.0, bandwidth: 240.0 };
    const IO: Task = Task { rate: 70.0, seconds: 40.0 };
    const CPU: Task = Task { rate: 5.0, seconds: 80.0 };

    #[test]
    fn the_extreme_tasks_meet_at_their_balance_point() {
        // (240 − 5 × 8) / 65 and (70 × 8 − 240) / 65
        let Pair { io, cpu } = XPRS.pair(&[CPU, Task { rate: 31.0, ..IO }, IO]).unwrap();
        assert!((io.0, cpu.0) == (2, 0) && (io.1 - 200.0 / 65.0).abs() < 1e-9 && (cpu.1 - 320.0 / 65.0).abs() < 1e-9);
        // Together for 13 s, after which 80 − 64 s are left for 8 processors. In turn it is 40 / (240 / 70) + 80 / 8.
        assert!((XPRS.seconds_together(IO, CPU) - 15.0).abs() < 1e-9);
        assert!((XPRS.seconds_alone(IO) + XPRS.seconds_alone(CPU) - 65.0 / 3.0).abs() < 1e-9);
    }

    #[test]
    fn tasks_of_one_kind_are_not_paired() {
        assert_eq!(XPRS.pair(&[IO, Task { rate: 31.0, ..IO }]), None);
        assert_eq!(XPRS.pair(&[CPU, Task { rate: 30.0, ..CPU }]), None);
    }
}
