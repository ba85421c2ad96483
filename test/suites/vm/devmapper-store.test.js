import { runSuites, STORE } from './support/suites.js';

runSuites('devmapper', STORE, { filesystem: 'xfs', megabytes: 16384 });
