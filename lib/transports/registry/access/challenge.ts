// `WWW-Authenticate`.
export type Challenges = Map<string, Map<string, string>>;

/** The parameters of each scheme, by lower-case names. A quoted value may hold commas, and so may a bare scope. */
export function parseChallenges(header = ''): Challenges {
  const challenges: Challenges = new Map();
  const words = /([\w-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*(?:,(?:pull|push|delete)\b)*)))?/g;
  let parameters = new Map<string, string>();
  for (const [, name = '', quoted, bare] of header.matchAll(words)) {
    const value = quoted?.replace(/\\(.)/g, '$1') ?? bare;
    if (value !== undefined) {
      parameters.set(name.toLowerCase(), value);
      continue;
    }
    parameters = new Map();
    if (!challenges.has(name.toLowerCase())) challenges.set(name.toLowerCase(), parameters);
  }
  return challenges;
}
