// Guesses which option was meant.

/** What node-tar, tar-fs, child_process, execa and Docker's clients call our options, and spelling would not find. */
const SYNONYMS: readonly (readonly [theirs: RegExp, ours: readonly string[]])[] = [
  [/^(z|gz|gzip|zstd|xz|bzip2|brotli|compress(ed)?)$/, ['compression']],
  [/^max(depth|entries|files|size|bytes|metaentrysize|decompressionratio)$/, ['limits', 'maxSize', 'maxBuffer']],
  [/^(ignore|excludes?)$/, ['exclude', 'filter']],
  [/^(entries|files|only|includes?)$/, ['include', 'filter']],
  [/^(map|prefix|transform)$/, ['rename']],
  [/^(keep|keepexisting|newer|force)$/, ['overwrite']],
  [/^(preserveowner|chmod|sameowner)$/, ['preserve']],
  [/^(uid|gid|chown)$/, ['owner', 'user']],
  [/^(fmode|dmode|umask)$/, ['files']],
  [/^(mtime|nomtime|portable)$/, ['sourceDateEpoch', 'timestamp']],
  [/^(follow|dereference)$/, ['followLink']],
  [/^(cwd|c|dir|dest|destination|workdir|workingdir)$/, ['cwd', 'into', 'directory']],
  [/^(tags?|t|names)$/, ['name']],
  [/^(dockerfile|containerfile)$/, ['file']],
  [/^buildargs?$/, ['args']],
  [/^(auth|authconfig|creds|credentials|username|password|token)$/, ['credentials', 'source']],
  [/^(insecure|rejectunauthorized)$/, ['tlsVerify']],
  [/^(retry|retries)$/, ['attempts']],
  [/^(jobs|parallel)$/, ['concurrency']],
  [/^(abort|cancel)signal$/, ['signal']],
  [/^(onentry|onreadentry|onwriteentry)$/, ['filter']],
  [/^(stdin)$/, ['input']],
  [/^(rm|autoremove)$/, ['temporary']],
];

/** Longer than any option. It bounds the work for a key of any length. */
const MAX_LENGTH = 40;

const fold = (name: string): string => name.slice(0, MAX_LENGTH).toLowerCase().replace(/[-_]/g, '');

/** How many letters must be added, dropped, changed or swapped with a neighbour. */
function edits(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  const at = (i: number, j: number): number => rows[i]?.[j] ?? Infinity;
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    rows.push(row);
    for (let j = 1; j <= b.length; j++) {
      const swap = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) + 1 : Infinity;
      row.push(Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, at(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]), swap));
    }
  }
  return at(a.length, b.length);
}

/** From 0 to 1. A name that is part of the other, as `strip` is of `stripComponents`, counts as close. */
function distance(a: string, b: string): number {
  const share = edits(a, b) / Math.max(a.length, b.length);
  const isPart = Math.min(a.length, b.length) >= 3 && (a.includes(b) || b.includes(a));
  return isPart ? share / 3 : share;
}

/** Returns the name in `known` that is most like `name`. `known` must not be empty. */
export function nearest(name: string, known: readonly string[]): string {
  const folded = fold(name);
  const synonyms = SYNONYMS.flatMap(([theirs, ours]) => (theirs.test(folded) ? ours : []));
  const scores = known.map((each) => distance(folded, fold(each)));
  const best = Math.min(...scores);
  const synonym = best === 0 ? undefined : synonyms.find((each) => known.includes(each));
  return synonym ?? (known[scores.indexOf(best)] as string);
}
