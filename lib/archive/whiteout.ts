// How layers mark deletions: in a tar (OCI), and in a directory that overlayfs reads.

/** In a tar, `.wh.NAME` deletes NAME from the layers below. */
export const WHITEOUT = '.wh.';
/** In a tar, hides all that the layers below have in its directory. */
export const OPAQUE_MARKER = '.wh..wh..opq';
/** Other names that begin so are aufs's bookkeeping, which old images still carry. */
export const AUFS_PREFIX = '.wh..wh.';

/**
 * How a layer on disk marks deletions. overlayfs has 0:0 devices, and an xattr for an opaque directory: a `trusted.` one,
 * or inside a user namespace a `user.` one. fuse-overlayfs heeds both, and a tar's `.wh.` files too.
 */
export type Markers = 'trusted' | 'user' | 'files';

export const OPAQUE_XATTRS = { trusted: 'trusted.overlay.opaque', user: 'user.overlay.opaque' };
export const REDIRECT_XATTR = 'trusted.overlay.redirect';

export function isOverlayWhiteout({ type, major, minor }: { type: string; major: number; minor: number }): boolean {
  return type === 'character-device' && major === 0 && minor === 0;
}

const NOT_OF_LAYERS =
  /^((trusted|user)\.overlay\.|(user|security)\.fuseoverlayfs\.|user\.containers\.override_|security\.selinux$)/;

/** False for instructions to an overlay and for the host's SELinux label, which pass neither into nor out of a layer. */
export function isLayerXattr(name: string): boolean {
  return !NOT_OF_LAYERS.test(name);
}
