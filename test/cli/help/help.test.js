import { join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { PROJECT } from '../../support/system.js';

let cli;

beforeAll(async () => {
  // As deep as dist/bin, since the program finds package.json from where it lies.
  const outfile = join(PROJECT, '.cache/help-test/cli.js');
  const contents = ['program', 'argv', 'nouns', 'help/advice', 'help/pages']
    .map((name) => `export * from './${name}.js';`)
    .join('');
  const settings = { bundle: true, format: 'esm', platform: 'node', target: 'node20', packages: 'external' };
  const stdin = { contents, resolveDir: join(PROJECT, 'lib/cli') };
  await build({ ...settings, stdin, outfile, external: ['../index.js', '../../index.js'] });
  cli = await import(outfile);
});

const everyCommand = (parent) => parent.commands.flatMap((each) => [each, ...everyCommand(each)]);

/** Parses a line, and carries nothing out. */
function parse(line) {
  const words = line.match(/'[^']*'|\S+/g).map((word) => word.replaceAll("'", ''));
  const program = cli.buildProgram(words);
  for (const each of everyCommand(program)) if (each.commands.length === 0) each.action(() => {});
  program.parse(cli.normalizeArguments(program, words).args, { from: 'user' });
}

test('every example, and every command line in a piece of advice, is one that the command takes', () => {
  const advice = [cli.COMMANDS, ...Object.values(cli.FLAGS)].flatMap(Object.values).join(' ');
  const lines = new Set([...Object.values(cli.examples()).flat(), ...advice.split('`').filter((_, at) => at % 2)]);
  expect(lines.size).toBeGreaterThan(100);
  for (const line of lines) expect.soft(() => parse(line), line).not.toThrow();
  const names = everyCommand(cli.buildProgram()).map(cli.usualName);
  expect(Object.keys(cli.examples()).filter((name) => !names.includes(name))).toEqual(['overmount']);
});

// As podman 5 and Docker 26 list them.
const THEIRS = {
  '': `artifact attach auto-update build builder buildx commit compose container context cp create diff events exec export farm
    generate healthcheck history image images import info init inspect kill kube load login logout logs machine manifest mount
    network pause plugin pod port ps pull push rename restart rm rmi run save search secret start stats stop swarm system tag top
    trust unmount unpause unshare untag update version volume wait`,
  image:
    'build diff exists history import inspect list load ls mount prune pull push rm save scp search sign tag tree trust unmount untag',
  container: `attach checkpoint cleanup clone commit cp create diff exec exists export init inspect kill list logs ls mount pause
    port prune ps rename restart restore rm run runlabel start stats stop top unmount unpause update wait`,
  system: 'check connection df events info migrate prune renumber reset service',
};

test.each(Object.entries(THEIRS))(
  "each of podman's and Docker's commands under %j is offered, or has advice",
  (noun, words) => {
    const program = cli.buildProgram();
    const parent = noun ? program.commands.find((each) => each.name() === noun) : program;
    const ours = parent.commands.flatMap((each) => [each.name(), ...each.aliases()]);
    const hasAdvice = (word) => cli.adviceFor(noun || undefined, `unknown command '${word}'`);
    expect(words.split(/\s+/).filter((word) => !ours.includes(word) && !hasAdvice(word))).toEqual([]);
  },
);

test.each([
  [['stop', '-t', '1', 'x'], 2, /^overmount: there is no "stop": .* send the signal to that process\n$/],
  [
    ['container', 'restore', 'x'],
    2,
    /^overmount: there is no "container restore": .*"overmount snapshot CONTAINER NAME".*\n$/,
  ],
  [['container', 'run', '-itd', 'x'], 125, /^overmount: run has no -d: .*service manager\n$/],
  [['--storage-driver=vfs', 'images'], 2, /^overmount: images has no --storage-driver: use --driver\n$/],
  [['manifest', 'create', 'x'], 2, /^overmount: there is no "manifest": use "overmount push-index .*\n$/],
  [['create', 'x', 'true'], 2, /^overmount: a container keeps no command.*\n$/],
  [['imagse\x1b'], 2, /^error: unknown command 'imagse\\x1b'\n.*\(add --help for usage\)\n$/s],
])('%j says what to use', (args, status, line) => {
  expect(command().attempt(args)).toMatchObject({ status, stdout: '', stderr: expect.stringMatching(line) });
});

test('--help has groups and examples, and every visible flag is described', () => {
  expect(command().ok('--help')).toMatch(
    /^Images:\n {2}images .*^Registries:\n {2}pull .*^Examples:\n {2}overmount pull/ms,
  );
  expect(command().ok('image', 'ls', '--help')).toMatch(/^Examples:\n {2}overmount images app$/m);
  const program = cli.buildProgram();
  const others = program.commands.filter((each) => each.helpGroup() === 'Other:').map((each) => each.name());
  expect(others).toEqual(['unshare', 'completion', 'version', '__complete']);
  const bare = everyCommand(program).flatMap((each) =>
    each.options.filter((flag) => !flag.hidden && !flag.description),
  );
  expect(bare.map(({ flags }) => flags)).toEqual([]);
});
