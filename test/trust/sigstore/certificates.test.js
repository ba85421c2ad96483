import { expect, test } from 'vitest';
import { EMAIL, NOW, newAuthority, newSigner } from '../../support/signing/authority.js';
import { certificateChains, HOSTNAMES } from '../../support/signing/certificates.js';
import { signedPulls } from '../../support/signing/signed-pulls.js';

const outcomeOf = (attempt) =>
  attempt.then(
    () => 'accepted',
    ({ code, message }) => `${code}: ${message}`,
  );

test('a chain is held to its constraints and extensions as Go holds it', { tags: ['slow'] }, async () => {
  const { attempt, cosign } = await signedPulls();
  for (const [label, root, signer, why] of certificateChains()) {
    const outcome = await outcomeOf(
      attempt({ pki: { caRootsData: root.caData, subjectEmail: EMAIL } }, cosign(signer)),
    );
    expect.soft(outcome, label).toMatch(why ? new RegExp(`^POLICY_REFUSED: .*${why}`) : /^accepted$/);
  }
});

test('subjectHostname matches a certificate as it does in Go', async () => {
  const [{ attempt, cosign }, root] = [await signedPulls(), newAuthority()];
  for (const [name, subjectHostname, matches] of HOSTNAMES) {
    const signer = newSigner(root, { names: [name], to: NOW + 600 });
    const outcome = await outcomeOf(attempt({ pki: { caRootsData: root.caData, subjectHostname } }, cosign(signer)));
    expect
      .soft(outcome, `${name} ${subjectHostname}`)
      .toMatch(matches ? /^accepted$/ : /^POLICY_REFUSED: .*not for the host/);
  }
});
