import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Arena, Children } from '../../../dist/archive/extract/children.js';
import { settings } from '../../support/arbitrary.js';
import { runScript } from '../../support/system.js';

const leaf = (fields) => ({ linkTarget: undefined, body: undefined, node: undefined, ...fields });
const sorted = (entries) => [...entries].sort(([a], [b]) => (a < b ? -1 : 1));

test('directories that share an arena each behave as a Map', () => {
  const name = fc.oneof(fc.nat(60).map(String), fc.constantFrom('é', '\udce9', '😀', 'x'.repeat(255), '€'.repeat(85)));
  const child = fc.constantFrom(
    ...[{}, { body: 0 }, { body: 2 ** 31 - 1 }, { body: 2 ** 40 }, { linkTarget: 'to' }].map(leaf),
    { path: 'a directory' },
    undefined,
  );
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(1), name, child, name), { maxLength: 300, size: 'max' }), (steps) => {
      const arena = new Arena();
      const pairs = [0, 1].map(() => [new Children(arena), new Map()]);
      for (const [which, key, value, other] of steps) {
        for (const each of pairs[which]) value ? each.set(key, value) : each.delete(key);
        for (const [children, map] of pairs) expect(children.get(other)).toEqual(map.get(other));
      }
      for (const [children, map] of pairs) expect(sorted(children)).toEqual(sorted(map));
    }),
    settings(40),
  );
});

test('names are found across many segments', () => {
  const children = new Children(new Arena());
  const names = Array.from({ length: 20_000 }, (_, at) => `${at}`.padEnd(at % 256, 'x'));
  for (const [body, name] of names.entries()) children.set(name, leaf({ body }));
  expect(names.filter((name, body) => children.get(name).body !== body)).toEqual([]);
  expect([Array.from(children, ([name]) => name).join() === names.join(), children.has('y'.repeat(999))]).toEqual([
    true,
    false,
  ]);
});

test('the parser, the tree and the policy load without the addon', () => {
  const script = `
    import { createRequire } from 'node:module';
    const require = createRequire(import.meta.url);
    const hasAddon = () => require.resolve('./dist/sys/addon.js') in require.cache;
    for (const name of ['unpack', 'applier', 'tree', 'policy']) require(\`./dist/archive/extract/\${name}.js\`);
    const before = hasAddon();
    require('./dist/archive/extract/extract.js');
    console.log(before, hasAddon());`;
  expect(runScript(script)).toBe('false true\n');
});
