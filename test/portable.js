// The tests that `npm run test:portable` and `npm run test:wine` repeat on the portable executor, less those whose names
// match a pattern here:
//
//   addon  It is about what only the addon does: xattrs, devices, FIFOs, xz, bzip2, openat2, or a race with another process.
//   slow   It would take long, and passes through no code that the others miss.
//   zstd   Left out on a Node that has no zstd.
//   wine   Left out under Wine. It needs symlinks, modes, owners, holes, /proc or a program of Linux, or takes minutes there.
const ALL = /./;

export const PORTABLE = {
  'test/archive/copy/copy.test.js': {
    wine: [
      /to link\/|to dangling|ld\/|lf to dir gives .*"F"|as lf/,
      /FIFO|symlinks|conf\/|"conf"|broken|> alias with|sets owners|^stat /,
    ],
  },
  'test/archive/diff/diff.test.js': { wine: [/when its mode is/] },
  'test/archive/extract/escape.test.js': {
    addon: [/^with the resolver walk/, /while another process swaps|the same race/],
    wine: [/a hard link to a symlink/],
  },
  'test/archive/extract/extract.test.js': {
    addon: [/^by default > (files are the caller's|preserve keeps|an xattr)/, /^a text ACL/],
    wine: [
      /symlinks old and new|^a cut archive|never is not got round/,
      /^read-only directories > (are filled|an ext)/,
    ],
  },
  'test/archive/extract/limits.test.js': {
    addon: [/^a limit can be lifted|a xz stream/],
    zstd: [/a zstd stream|^a thousand calls/],
    wine: [/a deep path|a long path|a symlink makes|holes do not count/],
  },
  'test/archive/extract/oddities.test.js': {
    addon: [/after bzip2|error in a layer|stand for more entries|a device number matters/],
    wine: [/^beside GNU tar|^text after|keeps owners|a link's mode|^the modes of/],
  },
  'test/archive/extract/privileged.test.js': { addon: [/^an xattr/], wine: [ALL] },
  'test/archive/pack/pack.test.js': {
    addon: [/> (xz|bzip2) is written/],
    zstd: [/> zstd is written/],
    // Wine lists a deleted file until it is closed.
    wine: [/^packs with {}$|cannot be read is|a spooled archive/],
  },
  'test/archive/pack/vanishing.test.js': { wine: [/turns into a symlink|no file stays open/] },
  'test/archive/properties.test.js': { slow: [/^a mutated tar/], zstd: [/^pack, then extract/], wine: [ALL] },
  'test/sys/files/root.test.js': {
    addon: [/resolver walk|magic links|^under a seccomp/],
    wine: [/(up|slash)\/canary|a\/(rel|dir)|writes, makes|read-only|refuses loops|^both resolvers|^secureJoin/],
  },
  'test/tar/compression/compression.test.js': {
    addon: [/^(xz|bzip2) >|^without its library/],
    zstd: [/^zstd >|> zstd gives/],
    wine: [/^gzip >|^on several cores/],
  },
};

/** Run under Wine besides those. */
export const WINDOWS = {
  'test/archive/portable/windows.test.js': { wine: [/^with symlinks/] },
  'test/wine/host.test.js': {},
};
