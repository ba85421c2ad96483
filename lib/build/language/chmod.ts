// --chmod, in octal or in the symbols of chmod(1).
import { quote } from '../../common/text.js';
import { invalid } from './words.js';

/** Gives a file's new permission bits. */
export type Chmod = (mode: number, isDirectory: boolean) => number;

const CLASSES: Record<string, number> = { u: 0o4700, g: 0o2070, o: 0o1007, a: 0o7777 };
const RIGHTS: Record<string, number> = { r: 0o444, w: 0o222, x: 0o111, s: 0o6000, t: 0o1000 };
const SHIFTS: Record<string, number> = { u: 6, g: 3, o: 0 };

const union = (letters: string, bitsOf: (letter: string) => number): number =>
  [...letters].reduce((bits, letter) => bits | bitsOf(letter), 0);

/** No umask applies. `X` goes by the mode that the file came with, as in BSD's chmod, which BuildKit follows. */
function symbolic(clauses: string[], original: number, isDirectory: boolean): number {
  let mode = original;
  const bitsOf = (letter: string): number => {
    if (letter === 'X') return isDirectory || original & 0o111 ? 0o111 : 0;
    return RIGHTS[letter] ?? ((mode >> (SHIFTS[letter] as number)) & 7) * 0o111;
  };
  for (const clause of clauses) {
    const affected = union(/^[ugoa]+/.exec(clause)?.[0] ?? 'a', (letter) => CLASSES[letter] as number);
    for (const [, operator, letters = ''] of clause.matchAll(/([-+=])(\w*)/g)) {
      const bits = union(letters, bitsOf) & affected;
      mode = operator === '+' ? mode | bits : operator === '-' ? mode & ~bits : (mode & ~affected) | bits;
    }
  }
  return mode;
}

export function parseChmod(text: string): Chmod {
  if (/^0*[0-7]{1,4}$/.test(text)) return () => Number.parseInt(text, 8);
  const clauses = text.split(',');
  if (text.length > 256 || !clauses.every((clause) => /^[ugoa]*([-+=][rwxXstugo]*)+$/.test(clause)))
    throw invalid(`--chmod takes an octal mode such as 755, or symbols such as u=rwX,go=rX, but got ${quote(text)}`);
  return (mode, isDirectory) => symbolic(clauses, mode, isDirectory);
}
