/** Either may be `''`, which as a directory is the root. */
export function joinPath(directory: string, name: string): string {
  return directory && name ? `${directory}/${name}` : directory || name;
}
