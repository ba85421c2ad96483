import * as main from 'overmount';
import * as archive from 'overmount/archive';
import * as sys from 'overmount/sys';
import * as testing from 'overmount/testing';
import { casesOf } from './cases.cjs';

for (const [name, body] of casesOf({ main, archive, sys, testing })) {
  console.log(name);
  await body();
}
