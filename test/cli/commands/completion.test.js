import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { command, MAIN } from '../../support/cli.js';
import { needs, run, tempDir, tempFile } from '../../support/system.js';
import { describeEach, tagIf } from '../../support/tags.js';
import { file, tar } from '../../support/tar.js';

needs('mount', 'zsh');

// Each gives the words that the shell would offer for a line, as it would type them.
const SHELLS = {
  bash: `source <(overmount completion bash)
    COMP_LINE=$1 COMP_POINT=\${#1}; _overmount; printf '%s\\n' "\${COMPREPLY[@]}"`,
  zsh: `autoload -U compinit; compinit -u -D; source <(overmount completion zsh)
    compadd() { print -rl -- "\${(@P)2}" }; _files() { }
    words=("\${(@s: :)1}"); CURRENT=\${#words}; $_comps[overmount]`,
};

describeEach(Object.keys(SHELLS), (shell) => tagIf(shell === 'zsh', 'slow'))('%s', (shell) => {
  function offered(line, env) {
    const bin = tempDir();
    writeFileSync(join(bin, 'overmount'), `#!/bin/sh\nexec '${process.execPath}' '${MAIN}' "$@"`, { mode: 0o755 });
    const options = { cwd: bin, env: { PATH: `${bin}:${process.env.PATH}`, ...env } };
    const words = run(shell, ['-c', SHELLS[shell], shell, `overmount ${line}`], options).split('\n');
    expect(existsSync(join(bin, 'ran'))).toBe(false);
    return words.filter(Boolean).sort();
  }

  test('completes commands, flags and their values', () => {
    expect(offered('un')).toEqual(['unmount', 'unshare', 'untag']);
    expect(offered('_')).toEqual([]);
    expect(offered('--root load save --co')).toEqual(['--compression', '--config']);
    expect(offered('save --format oci')).toEqual(['oci-archive', 'oci-dir']);
    expect(offered('build --network=h')).toEqual([shell === 'bash' ? 'host' : '--network=host']);
    expect(offered('load -i ')).toEqual([]);
    expect(offered('image pr')).toEqual(['prune']);
    expect(offered('container ls --la')).toEqual(['--last', '--latest']);
  });

  test('completes names, which stay text, and makes no repository', () => {
    const cli = command();
    expect([offered(`--root ${cli.root} rmi `), existsSync(cli.root)]).toEqual([[], false]);
    cli.ok('import', tempFile(tar(file('a'))), 'example.test/app:one');
    cli.ok('create', '--name', '$(touch ran)', 'example.test/app:one');
    const name = shell === 'bash' ? '\\$\\(touch\\ ran\\)' : '$(touch ran)';
    expect(offered(`--root=${cli.root} rm `)).toEqual([name]);
    expect(offered('mount ', { OVERMOUNT_ROOT: cli.root })).toEqual([name, 'example.test/app:one'].sort());
    expect(offered(`--root ${cli.root} save x example.test/app:o`)).toEqual([
      shell === 'bash' ? 'one' : 'example.test/app:one',
    ]);
    expect(offered(`--root ${cli.root} image inspect `)).toEqual(['example.test/app:one']);
    expect(offered(`--root ${cli.root} tag example.test/app:one `)).toEqual([]);
  });
});
