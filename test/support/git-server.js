// A small git repository, served on loopback by git's own http-backend.
import { spawn } from 'node:child_process';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { listen } from './fake-registry.js';
import { collect, run, tempDir } from './system.js';
import { treeOf } from './tree.js';

const WHO = ['-c', 'user.name=test', '-c', 'user.email=test@example.test', '-c', 'protocol.file.allow=always'];

/**
 * `main` has README, an executable and a symlink. The annotated tag `v1` is one commit behind it, and the branch `side`
 * adds docs/. With `authorization`, a request must have that header, and with `challenges` is asked for it. `git` and
 * `commit` change the repository. /old.git redirects to it.
 */
export async function serveGit({ authorization, challenges = false } = {}) {
  const [served, work] = [tempDir(), treeOf({ README: 'one', tool: 'tool', link: '-> README' })];
  const git = (...args) => run('git', [...WHO, '-C', work, ...args]).trim();
  const commit = (script) =>
    run('sh', ['-ec', `${script}; git add -A; git "$@" commit -qm change`, 'sh', ...WHO], { cwd: work });
  git('init', '-qb', 'main');
  commit('chmod +x tool');
  git('tag', '-am', 'first', 'v1');
  commit('git checkout -qb side; mkdir docs; echo page > docs/page');
  commit('git checkout -q main; echo two > README');
  run('ln', ['-s', join(work, '.git'), join(served, 'repo.git')]);
  const requests = [];
  const server = createServer(async (request, response) => {
    const { method, headers } = request;
    const [path, query = ''] = request.url.split('?');
    requests.push(`${method} ${path}`);
    if (path.startsWith('/old.git'))
      return response.writeHead(301, { location: `/repo.git${request.url.slice(8)}` }).end();
    if (headers.authorization !== authorization)
      return response.writeHead(challenges ? 401 : 403, { 'www-authenticate': 'Basic realm="git"' }).end();
    const env = {
      ...{ PATH: process.env.PATH, GIT_PROJECT_ROOT: served, GIT_HTTP_EXPORT_ALL: '1', REQUEST_METHOD: method },
      ...{
        PATH_INFO: path,
        QUERY_STRING: query,
        CONTENT_TYPE: headers['content-type'],
        GIT_PROTOCOL: headers['git-protocol'],
      },
    };
    const backend = spawn('git', ['http-backend'], { env, stdio: ['pipe', 'pipe', 'ignore'] });
    request.pipe(backend.stdin.on('error', () => {}));
    const output = await collect(backend.stdout);
    const end = output.indexOf('\r\n\r\n');
    const { Status = '200', ...rest } = Object.fromEntries(
      `${output.subarray(0, end)}`.split('\r\n').map((line) => line.split(': ')),
    );
    return response.writeHead(Number.parseInt(Status, 10), rest).end(output.subarray(end + 4));
  });
  return { url: `http://${await listen(server)}/repo.git`, path: work, git, commit, requests };
}
