import { runSuites, STORE } from './support/suites.js';

runSuites('zfs', STORE);
