// How layers mark deletions: in a tar (OCI), and in a directory that overlayfs reads.

/** In a tar, `.wh.NAME` deletes NAME from the layers below. */
export const WHITEOUT = '.wh.';
/** In a tar, hides all that the layers below have in its directory. */
export const OPAQUE_MARKER = '.wh..wh..opq';
/** Other names that begin so are aufs's bookkeeping, which old images still carry. */
export const AUFS_PREFIX = '.wh..wh.';

export const OPAQUE_XATTR = 'trusted.overlay.opaque';
export const REDIRECT_XATTR = 'trusted.overlay.redirect';

export function isOverlayWhiteout({ type, major, minor }: { type: string; major: number; minor: number }): boolean {
  return type === 'character-device' && major === 0 && minor === 0;
}

/** False for overlayfs's instructions and the host's SELinux label, which pass neither into nor out of a layer. */
export function isLayerXattr(name: string): boolean {
  return !name.startsWith('trusted.overlay.') && !name.startsWith('user.overlay.') && name !== 'security.selinux';
}
