// The tests that `npm run test:portable` and `npm run test:wine` repeat on the portable executor, less those whose names
// match a pattern here:
//
//   addon  It is about what only the addon does: xattrs, devices, FIFOs, xz, bzip2, openat2, or a race with another process.
//   slow   It would take long, and passes through no code that the others miss.
//   zstd   Left out on a Node that has no zstd.
//   wine   Left out under Wine. It needs symlinks, modes, owners, /proc or a program of Linux.
export const PORTABLE = {
  'test/archive/copy/copy.test.js': {},
  'test/archive/diff/diff.test.js': {},
  'test/archive/extract/escape.test.js': {
    addon: [/^with the resolver walk/, /while another process swaps|the same race/],
  },
  'test/archive/extract/extract.test.js': {
    addon: [/^by default > (files are the caller's|preserve keeps|an xattr)/, /^a text ACL/],
  },
  'test/archive/extract/limits.test.js': {
    addon: [/^a limit can be lifted|a xz stream/],
    zstd: [/a zstd stream|^a thousand calls/],
  },
  'test/archive/extract/oddities.test.js': {
    addon: [/after bzip2|error in a layer|stand for more entries|a device number matters/],
  },
  'test/archive/extract/privileged.test.js': { addon: [/^an xattr/] },
  'test/archive/pack/pack.test.js': { addon: [/> (xz|bzip2) is written/], zstd: [/> zstd is written/] },
  'test/archive/pack/vanishing.test.js': {},
  'test/archive/properties.test.js': { slow: [/^a mutated tar/], zstd: [/^pack, then extract/] },
  'test/sys/files/root.test.js': { addon: [/resolver walk|magic links|^under a seccomp/] },
  'test/tar/compression/compression.test.js': {
    addon: [/^(xz|bzip2) >|^without its library/],
    zstd: [/^zstd >|> zstd gives/],
  },
};
