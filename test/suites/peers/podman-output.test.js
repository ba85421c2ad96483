import { expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { startPodman } from '../../support/peers/engines.js';
import { testPeers } from '../../support/peers/fixture.js';
import { expectSameOutput } from '../../support/podman-output.js';

test("podman's command lines print what podman 5 prints", async () => {
  const peers = await testPeers();
  const programs = [command().ok, startPodman(peers)];
  await expectSameOutput(...programs, peers.directory);
  // podman 4 would keep the command beside a new entrypoint.
  const changes = ['ENTRYPOINT /bin/tool', 'WORKDIR /a', 'LABEL blue=image', 'EXPOSE 81', 'VOLUME /v'];
  const fields = 'Entrypoint Cmd WorkingDir ExposedPorts Volumes Labels.blue'.split(' ');
  const format = `${fields.map((field) => `{{.Config.${field}}}`).join(' ')} {{len .RootFS.Layers}} {{len .History}}`;
  const [ours, theirs] = programs.map((program) => {
    program('commit', '-q', '--squash', ...changes.flatMap((change) => ['--change', change]), 'work', 'x.test/flat:1');
    return program('inspect', '--format', format, 'x.test/flat:1').trim();
  });
  expect(ours).toBe(theirs);
});
