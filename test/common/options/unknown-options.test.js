import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { runInNewContext } from 'node:vm';
import * as main from 'overmount';
import * as archive from 'overmount/archive';
import * as sys from 'overmount/sys';
import * as testing from 'overmount/testing';
import { expect, test } from 'vitest';
import { loadLayers, openRepo } from '../../support/images.js';
import { tempDir } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';

const { extract, FilterSpec, pack, Root } = archive;

function listener() {
  const warnings = [];
  return { warnings, onWarning: (message) => warnings.push(message) };
}

/** Of a call that may go on to fail. */
async function warningsOf(call, options) {
  const { warnings, onWarning } = listener();
  await Promise.resolve(call({ ...options, onWarning })).catch(() => {});
  return warnings;
}

const packing = (options) => buffer(pack(tempDir(), options));
const extracting = (options) => extract(tar(file('a')), tempDir(), options);
const building = (options) => main.checkBuild({ context: tempDir(), ...options });

test.each([
  ['pack', 'gzip', 'compression', packing],
  ['pack', 'ignore', 'exclude', packing],
  ['pack', 'compresion', 'compression', packing],
  ['pack', 'include_root', 'includeRoot', packing],
  ['extract', 'limit', 'limits', extracting],
  ['extract', 'maxDepth', 'limits', extracting],
  ['extract', 'strip', 'stripComponents', extracting],
  ['extract', 'include', 'filter', extracting],
  ['extract', 'singal', 'signal', extracting],
  ['extract', 'onprogress', 'onProgress', extracting],
  ['extract', 'cwd', 'into', extracting],
  ['checkBuild', 'dockerfile', 'file', building],
  ['checkBuild', 'tag', 'name', building],
  ['checkBuild', 'noCache', 'cache', building],
])('%s answers %s with %s', async (name, key, meant, call) => {
  expect(await warningsOf(call, { [key]: true })).toEqual([
    `${name} has no option "${key}"; the nearest is "${meant}"`,
  ]);
});

test('the call goes on as if the option were not there', async () => {
  const dir = tempDir();
  const result = await extract(tar(file('a', 'text')), dir, { limit: { bytes: 1 }, ...listener() });
  expect([result.bytes, fs.readFileSync(join(dir, 'a'), 'utf8')]).toEqual([4, 'text']);
});

test('options inside options are checked, once', async () => {
  expect(await warningsOf(extracting, { spec: { excludes: ['a'] }, files: { mod: 0o600 } })).toEqual([
    'extract has no option "spec.excludes"; the nearest is "spec.exclude"',
    'extract has no option "files.mod"; the nearest is "files.mode"',
  ]);
  const registriesConfig = { registries: [{ prefix: 'a.test', block: true }] };
  expect(await warningsOf(building, { secrets: { npm: { value: '', fil: '' } }, registriesConfig })).toEqual([
    'checkBuild has no option "secrets.npm.fil"; the nearest is "secrets.npm.file"',
    'checkBuild has no option "registriesConfig.registries.0.block"; the nearest is "registriesConfig.registries.0.blocked"',
  ]);
});

test('undefined, a value that has more fields, and an object of another realm are no mistakes', async () => {
  const options = { gzip: undefined, spec: new FilterSpec({ exclude: ['b'] }), owner: fs.statSync(tempDir()) };
  expect(await warningsOf(extracting, options)).toEqual([]);
  const { warnings, onWarning } = listener();
  await extracting(runInNewContext('({ onWarning, files: { mod: 1 } })', { onWarning }));
  expect(warnings).toEqual([expect.stringContaining('"files.mod"')]);
});

test("a stranger's keys are few, short and printable", async () => {
  const many = Object.fromEntries(Array.from({ length: 1000 }, (_, at) => [`\x1b[2J${'x'.repeat(1000)}${at}`, 1]));
  const warnings = await warningsOf(packing, many);
  expect(warnings).toHaveLength(8);
  expect(warnings[0]).toMatch(/^pack has no option "\\x1b\[2Jx+…x+0"; the nearest is "\w+"$/);
  expect(await warningsOf(packing, JSON.parse('{"__proto__":1,"constructor":1}'))).toHaveLength(2);
});

test("without a listener of its own, a call tells the repository's, or else the process", async () => {
  const { warnings, onWarning } = listener();
  const repo = await openRepo({ driver: 'virtual', onWarning });
  await repo.createLayer('a', { nmae: 'b' });
  await main.gc(repo, AbortSignal.timeout(1e6));
  expect(warnings).toEqual([
    'repository.createLayer has no option "nmae"; the nearest is "name"',
    expect.stringMatching(/^expected the options of gc to be an object, but got .*AbortSignal/),
  ]);

  const program = `import { pack } from 'overmount/archive'; const dir = process.argv[1];
    pack(dir, { gzip: true }); pack(dir, 'out.tar'); try { pack(dir, process.stdout) } catch {} pack(dir, { level: undefined });`;
  const { stderr, status } = spawnSync(process.execPath, ['--input-type=module', '-e', program, tempDir()], {
    cwd: import.meta.dirname,
  });
  expect([status, ...`${stderr}`.match(/(?<=OvermountWarning: ).*/g)]).toEqual([
    0,
    'pack has no option "gzip"; the nearest is "compression"',
    "expected the options of pack to be an object, but got 'out.tar'; it returns a stream, for you to pipe to a file",
    expect.stringMatching(/^expected the options of pack to be an object.*returns a stream/),
  ]);
});

/** Every function and method that the reports of the API show with options, and where they come among its arguments. */
function reportedCalls(entry) {
  const report = fs.readFileSync(new URL(`../../api/${entry}.api.md`, import.meta.url), 'utf8');
  let holder;
  return report.split('\n').flatMap((line) => {
    if (/^\S/.test(line)) holder = /^export (?:abstract )?class (\w+)/.exec(line)?.[1];
    const start = holder ? /^ {4}(static )?(\w+)(?:<T>)?\((.*)/ : /^(?:export )?function ()([a-z]+)(?:_2)?\((.*)/i;
    const [, isStatic, name, rest] = start.exec(line) ?? [];
    const before = /^(.*?)\b(options|settings|rules|maps)\??: /.exec(rest ?? '')?.[1];
    if (before === undefined) return [];
    return [{ holder, isStatic, name, index: before.replace(/\([^()]*\)/g, '').split(/\w\??: /).length - 1 }];
  });
}

test('every public call that takes options checks them before it does anything', async () => {
  const repo = await openRepo({ driver: 'vfs' });
  const image = await loadLayers(repo, [tar(file('a'))]);
  const container = await repo.containers.create(image);
  const root = await Root.open(tempDir());
  const instances = {
    ...{ Repository: repo, Containers: repo.containers, Image: image, StoredObject: image, Data: image.data },
    ...{ Container: container, Layer: await container.layer(), Snapshot: await container.snapshot(), Root: root },
    Mount: repo.newMount({ lower: [tempDir()], upper: tempDir(), target: tempDir() }),
    Asset: new main.Asset(tempDir()),
    DownloadManager: new main.DownloadManager(repo),
    UploadManager: new main.UploadManager(),
    TransferManager: new main.TransferManager(),
  };
  const stop = new Error('warned');
  const options = {
    bogus: 1,
    onWarning() {
      throw stop;
    },
  };
  const [silent, names] = [[], []];
  for (const [entry, module] of Object.entries({ overmount: main, archive, sys, testing })) {
    for (const { holder, isStatic, name, index } of reportedCalls(entry)) {
      const args = [...Array(index).fill(undefined), options];
      const subject = holder ? (isStatic ? module[holder] : instances[holder]) : module;
      const call = async () => (name === 'constructor' ? new module[holder](...args) : subject[name](...args));
      names.push(`${holder ?? entry}.${name}`);
      if ((await call().catch((error) => error)) !== stop) silent.push(names.at(-1));
    }
  }
  root.close();
  expect(names).toEqual(expect.arrayContaining(['archive.pack', 'overmount.gc', 'Container.run', 'Root.open']));
  expect(silent).toEqual([]);
});
