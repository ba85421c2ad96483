// Generated layers. Few names and shallow paths, so that entries keep running into each other.
import fc from 'fast-check';
import { acl, CAPABILITY, device, dir, fifo, file, link, opaque, sparse, symlink, whiteout } from './tar.js';

const name = fc.constantFrom('a', 'b', 'c\udce9');
export const path = fc.array(name, { minLength: 1, maxLength: 3 }).map((names) => names.join('/'));
const target = fc.tuple(fc.constantFrom('', '/', '../', '../../'), path).map((parts) => parts.join(''));
const content = fc.constantFrom('', 'one', 'two', 'x'.repeat(513));

const attributes = (xattrs) =>
  fc.record({
    mode: fc.constantFrom(0o755, 0o644, 0o700, 0o1777, 0o2750, 0o4711, 0),
    uid: fc.constantFrom(0, 1000, 1000660000),
    gid: fc.constantFrom(0, 50),
    mtime: fc.constantFrom(1, 1_600_000_000, '1700000000.000000001'),
    xattrs: fc.constantFrom({}, {}, ...xattrs),
  });
const common = [{ 'user.k': 'v' }, { 'trusted.t': '' }, { 'trusted.overlay.opaque': 'y' }];

/** Each of these gives a list of entries, so that a hard link can bring its target. */
const one = (weight, arbitraries, make) => ({
  weight,
  arbitrary: fc.tuple(...arbitraries).map((args) => [make(...args)].flat()),
});

export const entries = fc
  .array(
    fc.oneof(
      one(
        6,
        [
          path,
          content,
          attributes([...common, { 'security.capability': CAPABILITY }, { 'system.posix_acl_access': acl(7) }]),
        ],
        file,
      ),
      one(
        5,
        [fc.oneof(path, path, fc.constant('.')), attributes([...common, { 'system.posix_acl_default': acl(7) }])],
        dir,
      ),
      one(3, [path, target, attributes(common)], symlink),
      one(2, [path, name], (from, to) => [file(from, 'linked'), link(to, from)]),
      one(2, [path, path], link),
      one(4, [path], whiteout),
      one(2, [fc.oneof(path, path, fc.constant(''))], opaque),
      one(1, [path, attributes(common)], fifo),
      one(1, [path, fc.constantFrom(0, 60), fc.constant(0)], device),
      one(1, [path], (at) => sparse(at, 9000, [[4096, 'data']])),
    ),
    { maxLength: 8, size: 'max' },
  )
  .map((groups) => groups.flat());

/** Seeded. For a longer search, set OVERMOUNT_SEED, and OVERMOUNT_EFFORT to a multiple of the usual runs. */
export const settings = (runs) => ({
  seed: Number(process.env.OVERMOUNT_SEED ?? 20),
  numRuns: runs * Number(process.env.OVERMOUNT_EFFORT ?? 1),
});
