import { pull } from 'overmount';
import { expect } from 'vitest';
import { LOCAL } from '../support/fake-registry.js';
import { openRepo } from '../support/images.js';
import { signedImages } from '../support/signing/signed-images.js';
import { needs } from '../support/system.js';
import { tagIf, testEach } from '../support/tags.js';

needs('gpg');

testEach(['sigstoreSigned', 'signedBy'], (type) => tagIf(type === 'signedBy', 'slow'))(
  '%s gives each signature and identity the verdict of skopeo',
  async (type) => {
    const [{ registry, mirror, lookaside, rows }, repo] = [
      await signedImages(type),
      await openRepo({ driver: 'virtual' }),
    ];
    const options = { ...LOCAL, signatureStorage: lookaside.storage, mirrors: { [registry.host]: [mirror.host] } };
    // Both kinds share the comparison of identities, and gpg is slow.
    const chosen = rows.filter(
      ({ isRepeat, label }) => !isRepeat && (type !== 'signedBy' || label.endsWith('default')),
    );
    for (const { label, reference, policy, isAccepted, why } of chosen) {
      const error = await pull(repo, reference, { ...options, policy }).then(
        () => undefined,
        (failure) => failure,
      );
      expect([label, error?.code]).toEqual([label, isAccepted ? undefined : 'POLICY_REFUSED']);
      if (!why) continue;
      expect(error.message).toMatch(why);
      expect(error.message).toContain(
        `refuses ${reference}: the scope "${registry.app}" of docker, requirement 1 (${type})`,
      );
    }
    expect(chosen.length).toBeGreaterThan(25);
  },
);
