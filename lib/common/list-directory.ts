// Lists a directory that may not exist.
import { readdir } from 'node:fs/promises';
import { ifExists } from './errors.js';

/** The names in a directory, unsorted. Empty if there is no such directory. */
export const namesIn = async (directory: string): Promise<string[]> => (await ifExists(readdir(directory))) ?? [];

/** The same, for its subdirectories alone. */
export async function foldersIn(directory: string): Promise<string[]> {
  const entries = (await ifExists(readdir(directory, { withFileTypes: true }))) ?? [];
  return entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
}
