// This machine with other files in /etc and an ordinary user, seen only by the programs that a test starts in it.
import { spawnSync } from 'node:child_process';
import { chmodSync, chownSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { PROJECT, tempDir } from './system.js';

export const USER = 4321;
export const SUBORDINATE = { 'etc/subuid': 'alice:200000:65536\n', 'etc/subgid': `${USER}:300000:65536\n` };

// A chroot would not do: no user namespace can be made in one.
const ENTER = `
base=$1 project=$2 node=$3; shift 3
mount --rbind / "$base/root"
for folder in etc usr/share; do
  mount -t overlay -o "lowerdir=$base/files/$folder:/$folder" overlay "$base/root/$folder"
done
mount --bind "$project" "$base/root$base/project"
mount --bind "$node" "$base/root$base/bin/node"
cd "$base/root"
pivot_root . .
umount -l .
cd "$base/project"
exec "$@"`;

/** `files` maps paths beneath etc/ and usr/share/ to their text. */
export function machine(files = {}) {
  const base = tempDir();
  const home = join(base, 'home');
  const passwd = `${readFileSync('/etc/passwd', 'utf8')}alice:x:${USER}:${USER}::${home}:/bin/sh\n`;
  const overmount = `#!/bin/sh\nexec node '${base}/project/dist/bin/overmount.cjs' "$@"\n`;
  for (const folder of ['root', 'project', 'home', 'bin', 'files/usr/share'])
    mkdirSync(join(base, folder), { recursive: true });
  for (const [name, text] of Object.entries({ 'etc/passwd': passwd, 'etc/subuid': '', 'etc/subgid': '', ...files })) {
    mkdirSync(dirname(join(base, 'files', name)), { recursive: true });
    writeFileSync(join(base, 'files', name), text);
  }
  writeFileSync(join(base, 'bin/node'), '');
  writeFileSync(join(base, 'bin/overmount'), overmount, { mode: 0o755 });
  chmodSync(base, 0o755);
  chownSync(home, USER, USER);

  const attempt = (argv, { user = true, env } = {}) => {
    const become = user ? ['setpriv', `--reuid=${USER}`, `--regid=${USER}`, '--clear-groups'] : [];
    const args = ['-m', 'sh', '-ec', ENTER, 'sh', base, PROJECT, process.execPath, ...become, ...argv];
    return spawnSync('unshare', args, {
      encoding: 'utf8',
      env: { PATH: `${base}/bin:/usr/sbin:/usr/bin:/sbin:/bin`, HOME: home, ...env },
    });
  };
  const ok = (argv, options) => {
    const { status, stdout, stderr } = attempt(argv, options);
    if (status !== 0) throw new Error(`${argv.join(' ')}: ${stderr}${stdout}`);
    return stdout.trimEnd();
  };
  return { home, attempt, ok, script: (source, options) => ok(['node', '--input-type=module', '-e', source], options) };
}
