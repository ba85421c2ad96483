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

const OF_HOSTS = /^(security\.selinux|trusted\.SGI_ACL_(FILE|DEFAULT))$/;
const OF_OVERLAYS = /^((trusted|user)\.overlay\.|(user|security)\.fuseoverlayfs\.|user\.containers\.override_)/;

/**
 * A label belongs to the host's policy, not to the file. And XFS shows each ACL a second time, in its own form: setting
 * that would replace the ACL with one whose IDs have not been mapped.
 */
export const isFileXattr = (name: string): boolean => !OF_HOSTS.test(name);

/** False for the host's xattrs and for instructions to an overlay, which pass neither into nor out of a layer. */
export function isLayerXattr(name: string): boolean {
  return isFileXattr(name) && !OF_OVERLAYS.test(name);
}
