/** What `require()` gives, in Node and in bundlers alike: the class itself, and the same one that `import` gives. */
import loaded = require("./dataloader.js")
import DataLoader = loaded.DataLoader

export = DataLoader
