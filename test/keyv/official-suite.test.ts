import keyvTestSuite from '@keyv/test-suite';
import Keyv from 'keyv';
import * as vitest from 'vitest';
import { memcachedRing } from '../../src/index.js';
import { sharedCluster } from '../support/servers.js';

const cluster = sharedCluster();

// It includes the namespace tests. It never closes its stores, whose idle sockets hold nothing up.
keyvTestSuite(vitest, Keyv, () => memcachedRing({ servers: cluster.servers }));
