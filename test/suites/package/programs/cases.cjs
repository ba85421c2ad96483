// What every runner and runtime must be able to do with the installed package. They run in the folder that
// support/trial.js prepares. Each case that passes adds its name to the file `passed`, so that none can go missing.
const assert = require('node:assert');
const fs = require('node:fs');
const { Readable } = require('node:stream');
const { buffer } = require('node:stream/consumers');

const given = JSON.parse(fs.readFileSync('given.json', 'utf8'));
const text = (path) => fs.readFileSync(path, 'utf8');
const scratch = () => fs.mkdtempSync('scratch-');

/** As JSON, since under Jest some objects come from another realm. */
const same = (actual, expected) => assert.strictEqual(JSON.stringify(actual), JSON.stringify(expected));
const failureOf = (promise) =>
  promise.then(
    () => assert.fail('it succeeded'),
    (error) => error,
  );

/** These need no addon. */
const archiveCases = ({ main, archive, sys }) => ({
  async 'says which executor it has, and warns once if that is the portable one'() {
    const warnings = [];
    await archive.extract(archive.generate({ a: 'a' }), scratch(), { onWarning: (each) => warnings.push(each) });
    same([archive.currentExecutor(), warnings.length], given.addon ? ['native', 0] : ['portable', 1]);
  },

  async 'packs, extracts, compares and copies'() {
    const [from, to, third] = [scratch(), scratch(), scratch()];
    await archive.extract(archive.generate({ 'dir/é': 'text', 'dir/large': Buffer.alloc(2 ** 22, 'x') }), from);
    for (const compression of given.addon ? ['none', 'gzip', 'zstd', 'xz', 'bzip2'] : ['none', 'gzip']) {
      await archive.extract(archive.pack(from, { compression }), `${to}/new/${compression}`);
      const dir = `${to}/new/${compression}/dir`;
      same([text(`${dir}/é`), text(`${dir}/large`) === 'x'.repeat(2 ** 22)], ['text', true]);
    }
    await archive.copy(`${from}/dir`, third);
    fs.rmSync(`${third}/dir/large`);
    assert.ok(
      (await archive.changes(from, third)).some(({ kind, path }) => `${kind} ${path}` === 'deleted /dir/large'),
    );
  },

  async 'takes bytes and streams, whoever made them'() {
    const bytes = await buffer(archive.generate({ a: new TextEncoder().encode('a'), b: Buffer.from('b') }));
    const path = `${scratch()}/in.tar`;
    fs.writeFileSync(path, bytes);
    const sources = [path, fs.readFileSync(path), Uint8Array.from(bytes), fs.createReadStream(path)];
    for (const source of [...sources, Readable.toWeb(Readable.from([bytes]))]) {
      const to = scratch();
      await archive.extract(source, to);
      same([text(`${to}/a`), text(`${to}/b`)], ['a', 'b']);
    }
  },

  async 'fails with its own errors, whoever raised them'() {
    const root = await sys.Root.open(scratch());
    const errors = [
      await failureOf(archive.extract('absent.tar', scratch())),
      await failureOf(root.readFile('absent')),
      await failureOf(archive.extract(given.hostile, scratch())),
      await failureOf(archive.extract('in.tar', scratch(), { signal: AbortSignal.abort() })),
    ];
    root[Symbol.dispose]();
    errors.push(await failureOf(root.readFile('absent')));
    same(
      errors.map(({ code }) => code),
      ['SYSTEM', 'SYSTEM', 'UNSAFE_PATH', 'ABORTED', 'CLOSED'],
    );
    assert.ok(errors.every((error) => error instanceof Error && error instanceof main.OvermountError));
    assert.ok(archive.isNotExist(errors[0]) && archive.isNotExist(errors[1]));
    // A promise of Node's own must not pass for a true answer.
    const filter = () => fs.promises.stat('.');
    assert.ok((await failureOf(archive.extract('in.tar', scratch(), { filter }))) instanceof TypeError);
  },
});

const addonCases = ({ main, archive, sys, testing }) => ({
  async 'loads, mounts, changes, commits and saves an image'() {
    const repo = await main.Repository.open('store');
    const [image] = await main.load(repo, 'in.tar');
    const container = await repo.containers.create(image);
    const mount = await container.mount();
    const root = await sys.Root.open(mount.path);
    await root.writeFile('etc/motd', '!\n', { flag: 'a' });
    await root.rename('bin/ping', 'bin/pong');
    for (const path of ['etc/gone', 'app/lib']) await root.remove(path, { recursive: true });
    await root.mkdir('app/lib');
    root.close();
    await archive.extract(archive.generate({ 'etc/new': 'added\n', 'app/lib/new.js': 'new\n' }), mount.path);
    await mount[Symbol.asyncDispose]();
    await main.save(repo, await container.commit({ name: 'example.test/app:2' }), 'out.tar');
    await container.remove();
    for (const each of [await repo.images.get('example.test/app:2'), image]) await each.remove();
    same([await repo.layers.list(), (await main.check(repo)).problems], [[], []]);
    await repo.close();
  },

  async 'runs a command in a test container'() {
    const base = testing.testImage({ archive: given.base }, { directory: 'test-images' });
    const box = await base.container();
    const { stdout } = await box.run(['sh', '-c', 'cat /etc/motd -'], { input: Buffer.from(' and input') });
    same(stdout, 'base and input');
    // More than a pipe holds, in each direction.
    const input = Array.from({ length: 2 ** 16 }, (_, at) => at).join();
    assert.ok((await box.run(['cat'], { input })).stdout === input);
    const onTerminal = box.run(['sh', '-c', 'test -t 1 && echo yes'], { terminal: true });
    if (process.versions.deno) same((await failureOf(onTerminal)).code, 'UNSUPPORTED');
    else same((await onTerminal).stdout.trim(), 'yes');
    await base.removeContainers();
    await testing.removeTestImages({ directory: 'test-images' });
  },

  async 'pulls lazily, through a server of its own'() {
    const repo = await main.Repository.open('lazy-store', { driver: 'erofs' });
    const warnings = [];
    const onWarning = (each) => warnings.push(each);
    const image = await main.pull(repo, given.reference, { ...given.access, lazy: true, onWarning });
    const mount = await image.mount();
    same(await fs.promises.readFile(`${mount.path}/first`, 'utf8'), 'first');
    await main.finishPull(image);
    await mount.close();
    await repo.close();
    same(
      warnings.map((each) => each.includes('Deno cannot serve')),
      process.versions.deno ? [true] : [],
    );
  },

  async 'loads each dependency when it is needed'() {
    fs.writeFileSync('storage.conf', '[storage]\ndriver = "vfs"\ngraphroot = "/graph"');
    same((await main.readStorageConfig({ file: 'storage.conf' })).path, '/graph/overmount');
    const directory = scratch();
    fs.writeFileSync(`${directory}/a.yaml`, 'default-docker:\n  lookaside: file:///signatures');
    assert.match(JSON.stringify(await main.readSignatureStorage({ directory })), /file:\/\/\/signatures/);
    const options = { ...given.access, proxy: given.proxy };
    assert.match(JSON.stringify(await main.inspectImage(given.reference, options)), /sha256:/);
  },
});

const casesWithoutAddon = ({ main, archive }) => ({
  async 'refuses what needs the addon, and says how to get it'() {
    const { code, message } = await failureOf(main.Repository.open('store'));
    same([code, message.includes('npm rebuild overmount')], ['UNSUPPORTED', true]);
    assert.throws(() => archive.requireNativeExecutor(), { code: 'UNSUPPORTED' });
  },
});

/** Pairs of a name and a function. `library` has the four entry points, loaded as the runner's users would. */
exports.casesOf = (library) =>
  Object.entries({ ...archiveCases(library), ...(given.addon ? addonCases : casesWithoutAddon)(library) }).map(
    ([name, body]) => [name, () => body().then(() => fs.appendFileSync('passed', `${name}\n`))],
  );
