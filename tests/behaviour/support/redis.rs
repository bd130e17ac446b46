//! A real `redis-server` that can be killed, paused and started again on the same port.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use redis::{FromRedisValue, RedisResult};
use rustix::process::{Pid, Signal, kill_process};

use super::{Folder, free_port};

/// A running `redis-server`, which is killed when this is dropped.
pub struct Redis {
    child: Child,
    pub address: SocketAddr,
    options: Vec<String>,
    folder: Folder,
}

fn spawn(options: &[String], folder: &Folder) -> Child {
    let mut command = Command::new("redis-server");
    command
        .args(options)
        .args(["--bind", "127.0.0.1", "--save", ""])
        .current_dir(folder.path(""))
        .stdout(Stdio::piped());
    let mut child = command.spawn().expect("`make test` installs redis-server");
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
    assert!(lines.any(|line| line.contains("Ready to accept") || line.contains("+monitor")), "Redis did not start");
    std::thread::spawn(move || lines.count());
    child
}

impl Redis {
    pub fn start() -> Self {
        Self::with(Folder::new(""), "--port PORT")
    }

    pub fn with(folder: Folder, options: &str) -> Self {
        let address = free_port();
        let options: Vec<_> =
            options.replace("PORT", &address.port().to_string()).split(' ').map(str::to_owned).collect();
        Self { child: spawn(&options, &folder), address, options, folder }
    }

    /// A Sentinel that watches `master` under this name, and needs a second one's vote to replace it.
    pub fn sentinel(name: &str, master: &Self) -> Self {
        let settings = [
            format!("monitor {name} 127.0.0.1 {} 2", master.address.port()),
            format!("down-after-milliseconds {name} 1000"),
            format!("failover-timeout {name} 3000"),
        ];
        let file = settings.map(|setting| format!("sentinel {setting}\n")).concat();
        Self::with(Folder::new("").with("sentinel.conf", file), "sentinel.conf --sentinel --port PORT")
    }

    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    pub fn try_call<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut redis::Client::open(self.url())?.get_connection()?)
    }

    #[track_caller]
    pub fn call<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_call(words).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Restarts Redis with the data that `SAVE` last wrote, or else with none.
    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(&self.options, &self.folder);
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
