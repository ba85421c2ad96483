// Images that are signed well and badly, and policies to hold them to. test/suites/peers/ gives skopeo the same table.
import { fakeRegistry } from '../fake-registry.js';
import { json } from '../images.js';
import { file, tar } from '../tar.js';
import { gpgClaim, LONG_AGO, newGpgHome, newLookaside } from './gpg.js';
import { attachLayers, base64, claim, cosignLayer, newKey } from './sigstore.js';

const ALL = ['default', 'matchExact', 'matchRepository', 'exactReference', 'exactRepository', 'remapIdentity'];
const REPOSITORY = ['matchRepository', 'exactRepository'];
const OWN = ALL.filter((each) => each !== 'remapIdentity');
const ANY_TAG = ['default', ...REPOSITORY];

/**
 * By tag: the signed identities under which the image is accepted when it is named by its tag, and by its digest; and
 * what its refusal says under the default identity.
 */
export const VERDICTS = {
  good: [OWN, [...ANY_TAG, 'exactReference']],
  'bad-then-good': [OWN, [...ANY_TAG, 'exactReference']],
  'other-tag': [
    REPOSITORY,
    ANY_TAG,
    /claims the name ".*\/app:old", but matchRepoDigestOrExact wants ".*\/app:other-tag"/,
  ],
  'repository-alone': [REPOSITORY, REPOSITORY, /only matchRepository and exactRepository accept/],
  'other-repository': [['remapIdentity'], ['remapIdentity'], /claims the name "vendor.test\/app:other-repository"/],
  'longer-repository': [[], [], /claims the name ".*\/app2:longer-repository"/],
  unsigned: [[], [], /a signature is required, but there is none in /],
  'wrong-key': [[], [], /not made by a key that the policy names|which the policy does not name/],
  'other-image': [[], [], /it is for another manifest, sha256:/],
  'changed-payload': [[], [], /what it signs has changed|does not match what it signs/],
  'unknown-critical': [[], [], /its "critical" should have the keys/],
  'repeated-key': [[], [], /has the key "image" twice/],
  'other-type': [[], [], /its type is not/],
  'numeric-creator': [[], [], /its creator or its timestamp has the wrong type/],
  'mirror-unsigned': [[], undefined, /there is none in /],
  'mirror-other-tag': [REPOSITORY, undefined, /claims the name ".*\/app:good"/],
};

export const GPG_VERDICTS = {
  'expired-key': [[], [], /its key \w+ has expired/],
  'revoked-key': [[], [], /its key \w+ has been revoked/],
  'expired-signature': [[], [], /it has expired/],
  'not-signed': [[], [], /it is not one message with one signature/],
  'clear-text': [[], [], /not a binary OpenPGP signed message/],
  'two-signers': [[], [], /it is not one message with one signature/],
  'two-messages': [[], [], /it is not one message with one signature|does not match/],
};

/** Makes the images of one table, for `type` sigstoreSigned or signedBy. */
export async function signedImages(type) {
  const [registry, mirror, lookaside] = [await fakeRegistry(), await fakeRegistry(), newLookaside()];
  const isGpg = type === 'signedBy';
  const home = isGpg ? newGpgHome() : undefined;
  const [ours, theirs] = ['ours', 'theirs'].map((name) => (isGpg ? home.newKey(name) : newKey()));
  const sign = (key, document) => (isGpg ? key.sign(document, '-z0') : cosignLayer(key, document));
  const claimOf = isGpg ? gpgClaim : claim;
  const [digests, { app }] = [{}, registry];

  function add(tag, make, places = [registry]) {
    for (const place of places) {
      digests[tag] = place.image(tag, [tar(file('tag', tag))]).digest;
      const signatures = make(claimOf(digests[tag], `${app}:${tag}`), digests[tag]);
      if (isGpg) lookaside.put('app', digests[tag], signatures);
      else if (signatures.length > 0) attachLayers(place, digests[tag], signatures);
    }
  }
  const renamed = (name) => (_, digest) => [sign(ours, claimOf(digest, name))];
  add('good', (right) => [sign(ours, right)], [registry, mirror]);
  add('bad-then-good', (right) => [sign(theirs, right), sign(ours, right)]);
  add('other-tag', renamed(`${app}:old`));
  add('repository-alone', renamed(app));
  add('other-repository', renamed('vendor.test/app:other-repository'));
  add('longer-repository', renamed(`${app}2:longer-repository`));
  add('unsigned', () => [], [registry, mirror]);
  add('wrong-key', (right) => [sign(theirs, right)]);
  add('other-image', () => [sign(ours, claimOf(digests.good, `${app}:other-image`))]);
  add('changed-payload', (_, digest) => {
    const signed = sign(ours, claimOf(digests.good, `${app}:changed-payload`));
    const change = (bytes) => Buffer.from(bytes.toString('latin1').replace(digests.good, digest), 'latin1');
    return [isGpg ? change(signed) : { ...signed, data: change(signed.data) }];
  });
  add('unknown-critical', (right) => [sign(ours, { ...right, critical: { ...right.critical, expires: 1 } })]);
  add('repeated-key', (right) => [sign(ours, Buffer.from(`${json(right)}`.replace('"image"', '"image":{},"image"')))]);
  add('numeric-creator', (right) => [sign(ours, { ...right, optional: { creator: 1 } })]);
  add('other-type', (_, digest) => [sign(ours, (isGpg ? claim : gpgClaim)(digest, `${app}:other-type`))]);
  // The registry has these signed as they should be, and its mirror serves something else under the tag.
  for (const [tag, served] of Object.entries({ 'mirror-unsigned': 'unsigned', 'mirror-other-tag': 'good' })) {
    add(tag, (right) => [sign(ours, right)]);
    mirror.manifests.set(tag, mirror.manifests.get(served));
  }

  let keys = ours;
  if (isGpg) {
    const [expired, revoked] = [home.newKey('expired', { expires: '2021-01-01' }), home.newKey('revoked')];
    const second = home.newKey('second');
    add('expired-key', (right) => [expired.sign(right, LONG_AGO)]);
    add('revoked-key', (right) => [revoked.sign(right)]);
    add('expired-signature', (right) => [ours.sign(right, LONG_AGO, '--default-sig-expire=1d')]);
    add('not-signed', (right) => [ours.sign(right, '--store')]);
    add('clear-text', (right) => [ours.sign(right, '--clearsign')]);
    add('two-signers', (right) => [ours.sign(right, `--local-user=${second.fingerprint}`)]);
    add('two-messages', (right) => [
      Buffer.concat([ours.sign(Buffer.from(' '), '-z0'), ours.sign(right, '--store', '-z0')]),
    ]);
    revoked.revoke();
    keys = {
      keyType: 'GPGKeys',
      keyData: base64(Buffer.concat([ours, second, expired, revoked].map((key) => key.exported()))),
    };
  }

  const identities = (tag) => ({
    matchExact: {},
    matchRepository: {},
    exactReference: { dockerReference: `${app}:${tag}` },
    exactRepository: { dockerRepository: app },
    remapIdentity: { prefix: registry.host, signedPrefix: 'vendor.test' },
  });
  const policyFor = (tag, identity) => {
    const signedIdentity = identity === 'default' ? undefined : { type: identity, ...identities(tag)[identity] };
    const requirement = { type, keyType: keys.keyType, keyData: keys.keyData, signedIdentity };
    return { default: [{ type: 'reject' }], transports: { docker: { [app]: [requirement] } } };
  };
  const rows = Object.entries({ ...VERDICTS, ...(isGpg && GPG_VERDICTS) }).flatMap(([tag, [byTag, byDigest, why]]) =>
    ALL.flatMap((identity) =>
      [[`:${tag}`, byTag], ...(byDigest ? [[`@${digests[tag]}`, byDigest]] : [])].map(([version, accepting]) => ({
        label: `${tag} by ${version[0] === ':' ? 'tag' : 'digest'}, ${identity}`,
        reference: app + version,
        policy: policyFor(tag, identity),
        isAccepted: accepting.includes(identity),
        /** The identity plays no part in its refusal, so another row has shown as much. */
        isRepeat: byTag.length === 0 && (identity !== 'default' || version[0] !== ':') && tag !== 'longer-repository',
        why: identity === 'default' && version[0] === ':' ? why : undefined,
      })),
    ),
  );
  return { registry, mirror, lookaside, rows };
}
