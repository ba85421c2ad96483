const { casesOf } = require('./cases.cjs');

const library = {
  main: require('overmount'),
  archive: require('overmount/archive'),
  sys: require('overmount/sys'),
  testing: require('overmount/testing'),
};
for (const [name, body] of casesOf(library)) globalThis.test(name, body, 600_000);
