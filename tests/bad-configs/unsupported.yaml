store: redis://cache  #! error: only `store: embedded`
