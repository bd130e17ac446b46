//! A real nginx as a plain reverse proxy, to compare celwall with, or to be its origin.

use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

use super::{Folder, Origin, TIMEOUT, wait_for};

/// The settings that guides to nginx give for a transparent proxy. It listens on a Unix socket, so it needs no port.
const CONFIG: &str = "
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    server {
        listen unix:SOCKET;
        MORE
        client_max_body_size 0;
        location / {
            proxy_pass ORIGIN;
            proxy_http_version 1.1;
            proxy_set_header Host $http_host;
            proxy_pass_header Date;
            proxy_pass_header Server;
            proxy_redirect off;
            proxy_buffer_size 64k;
            proxy_buffers 4 64k;
        }
    }
}";

/// A running nginx, which is killed when this is dropped.
pub struct Nginx {
    child: Child,
    pub folder: Folder,
}

impl Nginx {
    pub fn in_front_of(origin: &Origin) -> Self {
        Self::with(Folder::new(""), origin, "")
    }

    /// `more` is added to the `server` block.
    pub fn with(folder: Folder, origin: &Origin, more: &str) -> Self {
        let config = CONFIG.replace("MORE", more).replace("ORIGIN", &origin.url());
        let config = config.replace("SOCKET", folder.path("socket").to_str().unwrap());
        let folder = folder.with("nginx.conf", config);
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let mut command = Command::new("nginx");
        command.env("PATH", path).arg("-p").arg(folder.path("")).args(["-c", "nginx.conf", "-e", "error.log"]);
        Self { child: command.spawn().expect("`make test` installs nginx"), folder }
    }

    pub fn connect(&self) -> UnixStream {
        let stream = wait_for("nginx to start", || UnixStream::connect(self.folder.path("socket")).ok());
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
