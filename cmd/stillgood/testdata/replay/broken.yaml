authority: {}
