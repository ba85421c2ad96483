// A store of three images, for the tests of the command.
import { command } from './cli.js';
import { archive, configOf, dockerFiles, hex } from './images.js';
import { tempFile } from './system.js';
import { file, tar } from './tar.js';

function imageOf(name, tags, rest) {
  const layers = [tar(file(name, Buffer.alloc(2 ** 18, 1)))];
  const config = configOf(layers, rest);
  return { layers, tags, config, id: hex(config) };
}

export const APP = imageOf('app', ['x.test/app:1', 'x.test/other:1'], {
  created: '2001-01-01T00:00:00Z',
  config: { Env: ['A=1'], Labels: { keep: 'yes' } },
  history: [{ created_by: 'RUN \x1b[2J', comment: '\u009b' }],
});
export const DB = imageOf('db', ['x.test/db:1'], { created: '2002-01-01T00:00:00Z' });
export const LOOSE = imageOf('loose', null, {});

/** Returns the command over a new store that has those images. Its `json` parses what a command prints. */
export async function populated() {
  const cli = command();
  cli.ok('load', tempFile(await archive(dockerFiles(APP, DB, LOOSE))));
  return Object.assign(cli, { json: (...args) => JSON.parse(cli.ok(...args)) });
}
