/** Follows no symlink. */
export function descend<Folder extends { lookup(name: string): { folder?: Folder } | undefined }>(
  start: Folder | undefined,
  names: readonly string[],
): Folder | undefined {
  return names.reduce((folder, name) => folder?.lookup(name)?.folder, start);
}
