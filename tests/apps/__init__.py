"""Uses real applications in Chromium, behind celwall's starter policy. Run it with `make test-apps`."""
