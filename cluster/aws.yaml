# Ray on EC2, for `ray up`. Fill in what is in capitals; docs/how-to/cluster.md has the steps.
cluster_name: geosemi
max_workers: 6
idle_timeout_minutes: 10

provider:
  type: aws
  region: eu-west-3
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

docker:
  image: REGISTRY/geosemi:TAG
  container_name: geosemi
  run_options:
    - --ulimit nofile=65536:65536
    - --env NVIDIA_VISIBLE_DEVICES=all
    - --env RAY_AUTH_MODE=token
    - --env AWS_DEFAULT_REGION=eu-west-3
    - --env GEOSEMI_DATA=s3://BUCKET/data
    - --env GEOSEMI_RUNS=s3://BUCKET/runs
    - --env GEOSEMI_SCALES_TO=2x48cpu+4gpu,4x16cpu  # the worker types below
    - --env MLFLOW_TRACKING_URI=https://MLFLOW_HOST

# On each machine, before it pulls the image. This is ECR's login, by the instance's role.
initialization_commands:
  - >-
    aws ecr get-login-password --region eu-west-3
    | docker login --username AWS --password-stdin REGISTRY

# As files, so that they are in no command line or log.
file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token
  ~/.mlflow/credentials: ~/.mlflow/credentials

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: r6i.xlarge
      ImageId: AMI_WITH_DOCKER_AND_NVIDIA_DRIVER
      IamInstanceProfile: {Name: HEAD_PROFILE}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 300, VolumeType: gp3}
  gpu:
    min_workers: 0
    max_workers: 2
    resources: {CPU: 48, GPU: 4}
    node_config:
      InstanceType: g6.12xlarge
      ImageId: AMI_WITH_DOCKER_AND_NVIDIA_DRIVER
      IamInstanceProfile: {Name: WORKER_PROFILE}
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk
  cpu:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 16}
    node_config:
      InstanceType: m6i.4xlarge
      ImageId: AMI_WITH_DOCKER_AND_NVIDIA_DRIVER
      IamInstanceProfile: {Name: WORKER_PROFILE}
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk

# The image has everything, and the launcher's own commands would install other versions.
setup_commands: []
head_setup_commands: []
# The launcher's default, but with the dashboard on loopback, for `ray dashboard` to forward.
head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml
