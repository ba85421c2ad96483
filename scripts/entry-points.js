// What the entry points of lib/ export at run time, read from their sources, since loading them may need the addon.
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { transformSync } from 'esbuild';

/** For each value that a source file exports: its name, the file that it comes from, and its name there. */
export function definitionsOf(source) {
  const text = transformSync(readFileSync(source, 'utf8'), { loader: 'ts' }).code;
  const own = [...text.matchAll(/^export (?:async )?(?:function\*?|class|const) (\w+)/gm)];
  const passed = [...text.matchAll(/^export (?:\*|\{([^}]*)\}) from "(.+)\.js";/gm)];
  if (own.length + passed.length !== (text.match(/^export (?!\{\};)/gm)?.length ?? 0))
    throw new Error(`${source} has a kind of export that scripts/entry-points.js does not know`);
  return [
    ...own.map(([, name]) => ({ name, original: name, file: source })),
    ...passed.flatMap(([, names, specifier]) => {
      const file = join(dirname(source), `${specifier}.ts`);
      if (names === undefined) return definitionsOf(file);
      return [...names.matchAll(/(\w+)(?: as (\w+))?/g)].map(([, original, name = original]) => ({
        name,
        original,
        file,
      }));
    }),
  ];
}
