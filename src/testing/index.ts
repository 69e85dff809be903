export { type ClusterOptions, type EngineName, type LocalCluster, type LocalNode, startCluster } from './cluster.js';
